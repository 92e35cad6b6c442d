"""Storing a correction, and reading it back for a sink.

A correction rewrites no record. It notes which records now have other labels, as runs
of each stream's positions. The runs are written in short steps and count for nothing
until one last step applies them all, so a kill leaves either all or none.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby

from datalogd.journal.changes import Change
from datalogd.journal.decoding import StoredChunk, to_batches
from datalogd.journal.editor import Editor
from datalogd.journal.labelings import (
    ALL,
    Labeling,
    Revision,
    add_labeling,
    with_checksum,
)
from datalogd.journal.old_streams import adopt_old_streams
from datalogd.journal.reader import JournalReader
from datalogd.journal.selection import Selection
from datalogd.labels.config import Labelling
from datalogd.records import Correction

RUNS_AT_ONCE = 2000


@dataclass(slots=True)
class _Run:
    """Records that follow one another in their stream, and are changed alike."""

    revision: Revision
    start: int
    stop: int
    next_ordinal: int


@dataclass(slots=True)
class _ChangedStream:
    run: _Run
    """The run that is still growing."""

    offsets: set[int] = field(default_factory=set)
    """The UTC offsets that its records are newly given."""


class CorrectionWriter:
    """Takes the changes of one correction in the order stored, then applies them."""

    def __init__(self, editor: Editor, labelling: Labelling) -> None:
        self._editor = editor
        self._streams: dict[int, _ChangedStream] = {}
        self._ended: list[tuple[int, _Run]] = []
        self._start, self._stop = ALL, 0
        self._id: int | None = None
        with editor.decisive_step() as db:
            adopt_old_streams(db, labelling)
            # There is one editor at a time, so any other that began has been killed.
            db.execute("UPDATE corrections SET stop = 0 WHERE NOT is_applied")

    def add(self, changes: Iterable[Change]) -> None:
        """Take the next changes."""
        for before, after, ordinal in changes:
            assert after.revision is not None
            id, count = after.view.id, len(after.chunk.rows)
            run = _Run(after.revision, after.position, after.stop, ordinal + count)
            stream = self._streams.get(id)
            if stream is None:
                stream = self._streams[id] = _ChangedStream(run)
            elif (stream.run.revision, stream.run.next_ordinal) == (
                run.revision,
                ordinal,
            ):
                stream.run.stop, stream.run.next_ordinal = run.stop, run.next_ordinal
            else:
                self._ended.append((id, stream.run))
                stream.run = run
            if after.utc_offset is not None and after.utc_offset != before.utc_offset:
                stream.offsets.add(after.utc_offset)
            self._start = min(self._start, after.position - after.skipped)
            self._stop = after.stop
            if len(self._ended) >= RUNS_AT_ONCE:
                self._write_runs()

    def apply(self) -> None:
        """Make all the changes count, if there are any. Then call `upkeep.finish`."""
        if not self._streams:
            return
        self._ended += [(id, stream.run) for id, stream in self._streams.items()]
        self._write_runs()
        moves_times = any(stream.offsets for stream in self._streams.values())
        with self._editor.decisive_step() as db:
            for id, stream in self._streams.items():
                self._label_stream(db, id, stream.run.revision.labeling, stream.offsets)
            db.execute(
                "UPDATE corrections SET is_applied = 1, start = ?, stop = ?, "
                "unindexed = ? WHERE id = ?",
                (
                    self._start,
                    self._stop,
                    self._start if moves_times else None,
                    self._id,
                ),
            )

    def _label_stream(
        self, db: sqlite3.Connection, id: int, labeling: Labeling, offsets: set[int]
    ) -> None:
        add_labeling(db, id, self._id or 0, self._stop, labeling)
        if offsets:
            # The search for duplicates covers every offset that a stream has had.
            db.execute(
                "UPDATE streams SET least_offset = min(least_offset, ?), "
                "greatest_offset = max(greatest_offset, ?) WHERE id = ?",
                (min(offsets), max(offsets), id),
            )

    def _write_runs(self) -> None:
        with self._editor.step() as db:
            if self._id is None:
                self._id = db.execute(
                    "INSERT INTO corrections DEFAULT VALUES"
                ).lastrowid
            db.executemany(
                "INSERT INTO revisions VALUES (?, ?, ?, ?, ?, ?, ?)",
                (
                    with_checksum(
                        (self._id, id, run.stop, run.start, *run.revision[2:])
                    )
                    for id, run in self._ended
                ),
            )
        self._ended = []


def read_corrections(
    reader: JournalReader, id: int, selection: Selection, positions: range, records: int
) -> tuple[list[Correction], int]:
    """About `records` records that one correction changed, from some positions.

    Also returns the position from which to read on.
    """
    decoder = reader.decoder
    with reader.snapshot():
        chunks, next_position = reader.page(
            selection, positions.start, positions.stop, records, correction=id
        )
        pairs = [
            (before, after.part(before.position, before.stop))
            for after in _changed_by(id, chunks, positions)
            for before in decoder.corrected(after, id - 1)
        ]
    return to_corrections(pairs), next_position


def _changed_by(
    id: int, chunks: list[StoredChunk], positions: range
) -> Iterator[StoredChunk]:
    for each in chunks:
        is_owed = each.stop > positions.start and each.position < positions.stop
        if is_owed and each.revision and each.revision.correction == id:
            yield each.part(positions.start, positions.stop)


def to_corrections(pairs: list[tuple[StoredChunk, StoredChunk]]) -> list[Correction]:
    """Pairs of chunks, before and after, as few pairs of batches as that allows."""
    corrections = []
    for _, run in groupby(pairs, lambda pair: (pair[0].view, pair[1].view)):
        before, after = zip(*run, strict=True)
        corrections.append(Correction(*to_batches(before), *to_batches(after)))
    return corrections
