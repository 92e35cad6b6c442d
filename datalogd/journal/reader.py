"""Reading a journal, whether or not a daemon is writing it."""

import json
import sqlite3
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

from datalogd.journal.cursors import Cursor, read_cursors
from datalogd.journal.database import (
    FILE_NAME,
    connect_for_reading,
    damaged,
    explained,
    transaction,
)
from datalogd.journal.decoding import COLUMNS, Decoder, StoredChunk, to_batches
from datalogd.journal.rejects import StoredReject, read_rejects
from datalogd.journal.selection import Selection
from datalogd.journal.tail import CHUNKS_BY_TIME, END
from datalogd.records import Batch, Record

PAGE_RECORDS = 2000
PAGE_VALUES = 100_000
PAGE_BYTES = 2 * 2**20

# Positions that one query may scan: a long read would keep SQLite's log growing.
_WINDOW = 100_000
# With more chunks than this to visit, scanning is as quick as seeking.
_MOST_SOUGHT = 200_000
_CHECKED_BYTES = 16 * 2**20
_CHECKED_RECORDS = 10_000
_EVERYTHING = Selection()


class Page(NamedTuple):
    """Some chunks, and the position from which to read on."""

    chunks: list[StoredChunk]
    next_position: int


class Gap(NamedTuple):
    """A run of missing numbers, from `first` to `last` inclusive."""

    source: str
    station: str
    table: str
    first: int
    last: int


class JournalReader:
    """A read-only view of a journal. Its methods block.

    Use it from one thread at a time. It raises `JournalError` for a journal
    that is absent, damaged or too new.
    """

    def __init__(self, directory: str | PathLike[str]) -> None:
        self.path = Path(directory) / FILE_NAME
        self.db = connect_for_reading(Path(directory))
        with explained(self.path):
            self.decoder = Decoder(self.db, self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the file."""
        self.db.close()

    def interrupt(self) -> None:
        """Make a query that is running fail at once. Any thread may call this."""
        with suppress(sqlite3.ProgrammingError):  # The reader is already closed.
            self.db.interrupt()

    def limit_cache(self, kilobytes: int) -> None:
        """Set how much of the file SQLite may keep in memory for this reader."""
        self.db.execute(f"PRAGMA cache_size = -{kilobytes}")

    def journal_id(self) -> str:
        """The random id that the journal was given when it was made."""
        return str(self.decoder.journal_id)

    def cursors(self) -> dict[str, Cursor]:
        """The cursor of every sink that has been configured."""
        with explained(self.path):
            return read_cursors(self.db)

    def stream_names(self, id: int | None = None) -> list[tuple[str, str, str]]:
        """The source, station and table of the stream with this id, or of all."""
        query = "SELECT source, station, table_name FROM streams"
        with explained(self.path):
            if id is None:
                return self.db.execute(query).fetchall()
            return self.db.execute(f"{query} WHERE id = ?", (id,)).fetchall()

    def batches(self, selection: Selection = _EVERYTHING) -> Iterator[Batch]:
        """The selected records, in the order stored, in constant memory."""
        for page in self.pages(selection):
            yield from select_times(to_batches(page.chunks), selection)

    def gaps(self, selection: Selection = _EVERYTHING) -> Iterator[Gap]:
        """The gaps that are still open, by stream and then by number."""
        with explained(self.path):
            yield from map(
                Gap._make,
                self.db.execute(
                    "SELECT source, station, table_name, gaps.first, gaps.last "
                    "FROM gaps JOIN epochs ON epochs.id = gaps.epoch "
                    "JOIN streams ON streams.id = epochs.stream "
                    f"WHERE {selection.names_sql()} "
                    "AND latest >= :earliest AND earliest <= :latest "
                    "ORDER BY 1, 2, 3, 4, 5",
                    selection.parameters(),
                ),
            )

    def rejects(self, selection: Selection = _EVERYTHING) -> Iterator[StoredReject]:
        """The rejects, oldest first. The range of times applies to their arrival."""
        with explained(self.path):
            yield from read_rejects(self.db, selection)

    def positions(self) -> range:
        """From the oldest record's position up to the one that the next will get."""
        with explained(self.path):
            start, end = self.db.execute(
                f"SELECT (SELECT min(position) FROM chunks), ({END})"
            ).fetchone()
        return range(start or end, end)

    def check_briefly(self) -> None:
        """Look for damage, in a time that does not grow with the journal.

        That covers the newest records, and the structure of a small journal.
        """
        with explained(self.path):
            if self.path.stat().st_size <= _CHECKED_BYTES:
                (verdict,) = self.db.execute("PRAGMA quick_check(1)").fetchone()
                if verdict != "ok":
                    raise damaged(self.path, verdict.splitlines()[-1])
        positions = self.positions()[-_CHECKED_RECORDS:]
        position = positions.start
        while position < positions.stop:
            position = self.page(_EVERYTHING, position, positions.stop).next_position

    def field_names(self, selection: Selection = _EVERYTHING) -> list[str]:
        """Every field that the selected streams have had, oldest first."""
        with explained(self.path):
            layouts = self.db.execute(
                "SELECT DISTINCT layout FROM stream_layouts "
                "JOIN streams ON id = stream "
                f"WHERE {selection.names_sql()} ORDER BY layout",
                selection.parameters(),
            ).fetchall()
            fields = (self.decoder.field_lists.get(id).fields for (id,) in layouts)
            return list({field.name: None for each in fields for field in each})

    def pages(self, selection: Selection, stop: int | None = None) -> Iterator[Page]:
        """The chunks that hold the selected records, and perhaps others beside them.

        They end before the position `stop`, which by default is the present end.
        """
        positions = self.positions()
        position, stop = positions.start, positions.stop if stop is None else stop
        sought = None if selection == _EVERYTHING else self._seek(selection, stop)
        if sought is None:
            while position < stop:
                page = self.page(selection, position, stop)
                position = page.next_position
                yield page
            return
        done = 0
        while keys := sought[done : done + PAGE_RECORDS].tolist():
            page = self._fetch(
                "position IN (SELECT value FROM json_each(:keys))",
                {"keys": json.dumps(keys)},
                keys[-1] + 1,
            )
            done += sum(key < page.next_position for key in keys)
            yield page

    def page(
        self, selection: Selection, start: int, stop: int, records: int = PAGE_RECORDS
    ) -> Page:
        """About `records` records from a range of positions, in whole chunks.

        The first chunk may begin before `start`. A page can be empty though
        there is more to read.
        """
        stop = min(stop, start + max(_WINDOW, records))
        return self._fetch(
            "position >= coalesce((SELECT max(position) FROM chunks "
            "WHERE position <= :start), 0) AND position < :stop "
            f"AND position + count > :start AND {_chunks_sql(selection)}",
            {**selection.parameters(), "start": start, "stop": stop},
            stop,
            records,
        )

    def _fetch(
        self,
        condition: str,
        parameters: dict[str, Any],
        stop: int,
        records: int = PAGE_RECORDS,
    ) -> Page:
        chunks: list[StoredChunk] = []
        # Wide records make shorter pages, so that memory stays bounded.
        values, size = max(PAGE_VALUES, 16 * records), max(PAGE_BYTES, 128 * records)
        with explained(self.path):
            rows = self.db.execute(
                f"SELECT {COLUMNS} FROM chunks WHERE {condition} ORDER BY position",
                parameters,
            )
            try:
                for row in rows:
                    if records <= 0 or values <= 0 or size <= 0:
                        return Page(chunks, row[0])
                    chunks.append(stored := self.decoder.chunk(row))
                    count = len(stored.chunk.rows)
                    records -= count
                    values -= count * len(stored.shape.field_list.fields)
                    size -= len(row[-1])
                    stop = max(stop, stored.position + count)
            finally:
                rows.close()
        return Page(chunks, stop)

    def _seek(self, selection: Selection, stop: int) -> "array[int] | None":
        """The selected chunks' positions, unless there are very many."""
        with explained(self.path), transaction(self.db):
            rows = self.db.execute(
                f"""
                SELECT position FROM (
                    SELECT position
                    FROM streams CROSS JOIN {CHUNKS_BY_TIME.format(stream="streams.id")}
                    WHERE {selection.names_sql()}
                    UNION ALL
                    SELECT position FROM chunks
                    WHERE position >= (SELECT settled FROM meta)
                    AND {_chunks_sql(selection)}
                    LIMIT {_MOST_SOUGHT}
                ) ORDER BY position
                """,
                selection.parameters(),
            )
            found = array("q", (position for (position,) in rows))
        if len(found) == _MOST_SOUGHT:
            return None
        return array("q", (position for position in found if position < stop))


def select_times(batches: Iterable[Batch], selection: Selection) -> Iterator[Batch]:
    """Leave out the records that are outside a selection's range of times."""
    since, until = selection.since, selection.until
    for batch in batches:
        records: Sequence[Record] = batch.records
        if since is not None:
            records = [record for record in records if record.time >= since]
        if until is not None:
            records = [record for record in records if record.time < until]
        if records:
            yield Batch(batch.stream, records)


def _chunks_sql(selection: Selection) -> str:
    condition = "latest >= :earliest AND earliest <= :latest"
    if (names := selection.names_sql()) != "true":
        condition += f" AND stream IN (SELECT id FROM streams WHERE {names})"
    return condition
