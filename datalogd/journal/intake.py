"""Storing a batch: its stream, its fields, and those of its records that are new."""

import sqlite3
from collections import Counter
from dataclasses import dataclass

from datalogd._util.packing import Chunk, PackedBatch
from datalogd._util.timestamps import EARLIEST, SECOND
from datalogd.journal.chunks import FieldLists
from datalogd.journal.duplicates import Duplicates
from datalogd.journal.errors import StreamLimitReached
from datalogd.journal.limits import Limits
from datalogd.journal.numbering import Epoch, Numbering
from datalogd.journal.tail import Tail
from datalogd.links.fairness.shares import has_had_its_share
from datalogd.records import Stream

_NO_NUMBER = -(2**63)


@dataclass(slots=True)
class Head:
    """Enough about a stream to store its next record without reading the disk."""

    id: int
    epoch: Epoch | None = None
    highest_number: int = _NO_NUMBER
    latest_clock: int = EARLIEST - 1
    layout: int | None = None


class Intake:
    """Writes records. It remembers what it wrote, so discard it after a rollback."""

    def __init__(self, db: sqlite3.Connection, limits: Limits) -> None:
        self.db = db
        self.limits = limits
        self.tail = Tail(db)
        self.heads: dict[tuple[str, str, str], Head] = {}
        self._field_lists = FieldLists(db)
        self._duplicates = Duplicates(db, self._field_lists)
        self._numbering = Numbering(db, self.tail)
        self._stream_counts: dict[str, int] = {}
        self._streams_added: Counter[tuple[str, str | None]] = Counter()

    def store(self, batch: PackedBatch, now: int) -> None:
        """Store a batch, or raise `LimitReached` having changed nothing."""
        stream = batch.stream
        head = self.heads.get(stream.key) or self._load_head(stream, batch.peer)
        layout = self._field_lists.find(
            stream.protocol, batch.row_format.spec, stream.fields
        )
        if layout is None or layout != head.layout:
            layout = head.layout = self._use_layout(head, batch, layout)
        for chunk in batch.chunks:
            first = chunk.number
            # A number or a reading beyond all so far cannot be a duplicate's.
            if (
                first is None
                or first > head.highest_number
                or (
                    chunk.utc_offset is not None
                    and min(chunk.clocks) > head.latest_clock
                )
            ):
                self._append(head, layout, batch, chunk, now, False)
                continue
            self.tail.settle_stream(head.id)
            for part, is_repeat in self._duplicates.new_parts(
                head.id, layout, chunk, first
            ):
                self._append(head, layout, batch, part, now, is_repeat)

    def _append(
        self,
        head: Head,
        layout: int,
        batch: PackedBatch,
        chunk: Chunk,
        now: int,
        is_repeat: bool,
    ) -> None:
        first, clocks, utc_offset, rows, received = chunk
        continues = None
        if first is not None:
            last, latest = first + len(rows) - 1, max(clocks)
            shift = (utc_offset or 0) * SECOND
            epoch = head.epoch
            if (
                epoch is not None
                and first == epoch.last + 1
                and min(clocks) >= max(epoch.last_time + shift, head.latest_clock)
                and clocks[-1] == latest
            ):
                epoch.last, epoch.last_time, continues = last, latest - shift, epoch.id
            else:
                head.epoch = self._numbering.place(
                    head.id, epoch, first, chunk.times(), utc_offset is None
                )
            if last > head.highest_number:
                head.highest_number = last
            if utc_offset is not None and latest > head.latest_clock:
                head.latest_clock = latest
        if received is None:
            received = now if utc_offset is not None else clocks[0]
        self.tail.append(
            *(head.id, layout, chunk, batch.row_format.separator),
            *(received, batch.clock_offset, continues, is_repeat),
        )

    def _load_head(self, stream: Stream, peer: str | None) -> Head:
        row = self.db.execute(
            "SELECT id, epoch, coalesce(highest_number, ?), coalesce(latest_clock, ?) "
            "FROM streams WHERE source = ? AND station = ? AND table_name = ?",
            (_NO_NUMBER, EARLIEST - 1, *stream.key),
        ).fetchone()
        if row is None:
            head = Head(self._add_stream(stream, peer))
        else:
            epoch = None if row[1] is None else self._numbering.epoch(row[1])
            head = Head(row[0], epoch, *row[2:])
        self.heads[stream.key] = head
        return head

    def _add_stream(self, stream: Stream, peer: str | None) -> int:
        source = stream.source
        if source not in self._stream_counts:
            (self._stream_counts[source],) = self.db.execute(
                "SELECT count(*) FROM streams WHERE source = ?", (source,)
            ).fetchone()
        count, own = self._stream_counts[source], self._streams_added[source, peer]
        advice = f"if station {stream.station[:80]!r} is real, raise limits.streams"
        if count >= self.limits.streams:
            raise StreamLimitReached(
                f"the source already has {self.limits.streams} streams; {advice}"
            )
        if peer is not None and has_had_its_share(own, count, self.limits.streams):
            raise StreamLimitReached(
                f"{peer} has added {own} streams, and the source's last "
                f"{self.limits.streams - count} are kept for other peers; {advice}"
            )
        self._streams_added[source, peer] += 1
        self._stream_counts[source] += 1
        added = self.db.execute(
            "INSERT INTO streams (source, station, table_name) VALUES (?, ?, ?)",
            stream.key,
        )
        return added.lastrowid or 0

    def _use_layout(self, head: Head, batch: PackedBatch, layout: int | None) -> int:
        stream = batch.stream
        known = self.db.execute(
            "SELECT layout FROM stream_layouts WHERE stream = ?", (head.id,)
        ).fetchall()
        if layout is not None and (layout,) in known:
            return layout
        if len(known) >= self.limits.field_lists:
            raise StreamLimitReached(
                f"table {stream.table[:80]!r} of station {stream.station[:80]!r} has "
                f"had {len(known)} different lists of fields; raise limits.field_lists"
            )
        if layout is None:
            layout = self._field_lists.add(
                stream.protocol, batch.row_format.spec, stream.fields
            )
        self.db.execute("INSERT INTO stream_layouts VALUES (?, ?)", (head.id, layout))
        return layout
