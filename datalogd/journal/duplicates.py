"""Telling a record that is sent again from one that only looks alike."""

import sqlite3
from collections.abc import Iterator
from itertools import groupby

from datalogd._util.packing import Chunk
from datalogd._util.timestamps import EARLIEST, LATEST, SECOND
from datalogd.journal.chunks import FieldLists, decode_data
from datalogd.journal.tail import CHUNKS_BY_TIME

REPEAT_WINDOW = 600 * SECOND
"""For records with a number but no clock reading."""

MOST_COMPARED = 1024
"""Chunks that share both numbers and clock readings with a new one, newest first."""

_CANDIDATES = f"""
    SELECT layout, number, count, utc_offset, data FROM chunks WHERE position IN (
        SELECT position FROM {CHUNKS_BY_TIME.format(stream=":stream")}
        WHERE number <= :last AND number + count > :first
        ORDER BY position DESC LIMIT {MOST_COMPARED}
    )
"""


# In a stream whose numbering has never restarted, a number in a gap is surely new.
_NEVER_SEEN = """
    SELECT max(first, ?2), min(last, ?3) FROM gaps
    WHERE epoch = (SELECT max(id) FROM epochs WHERE stream = ?1 GROUP BY stream
        HAVING count(*) = 1)
    AND last >= ?2 AND first <= ?3
"""


class Duplicates:
    """Compares new records with the settled ones of their stream."""

    def __init__(self, db: sqlite3.Connection, field_lists: FieldLists) -> None:
        self._db = db
        self._field_lists = field_lists

    def new_parts(
        self, stream: int, layout: int, chunk: Chunk, first: int
    ) -> Iterator[tuple[Chunk, bool]]:
        """The parts of a chunk, numbered from `first`, that are not duplicates.

        With each comes whether its records may equal earlier ones all the same,
        as those without a clock reading can.
        """
        least, greatest, too_long_to_search = self._db.execute(
            "SELECT least_offset, greatest_offset, pruned OR records > ? "
            "FROM streams WHERE id = ?",
            (MOST_COMPARED, stream),
        ).fetchone()
        clockless = chunk.utc_offset is None
        earliest, latest = min(chunk.clocks), max(chunk.clocks)
        if not clockless:
            # The reading as sent is what counts, and its zone may have been changed.
            earliest -= (greatest or 0) * SECOND
            latest -= (least or 0) * SECOND
        elif too_long_to_search:
            earliest, latest = earliest - REPEAT_WINDOW, latest + REPEAT_WINDOW
        else:
            earliest, latest = EARLIEST, LATEST
        duplicates, repeats = set(), set()
        for index, clock in self._equal_rows(
            stream, layout, chunk, first, earliest, latest
        ):
            if abs(clock - chunk.clocks[index]) <= clockless * REPEAT_WINDOW:
                duplicates.add(index)
            elif clockless:
                repeats.add(index)
        if clockless and too_long_to_search:
            last = first + len(chunk.rows) - 1
            repeats = set(range(len(chunk.rows)))
            for low, high in self._db.execute(_NEVER_SEEN, (stream, first, last)):
                repeats -= set(range(low - first, high - first + 1))
        for (is_duplicate, is_repeat), run in groupby(
            range(len(chunk.rows)),
            lambda index: (index in duplicates, index in repeats),
        ):
            if not is_duplicate:
                indexes = list(run)
                yield chunk.part(indexes[0], indexes[-1] + 1), is_repeat

    def _equal_rows(
        self,
        stream: int,
        layout: int,
        chunk: Chunk,
        first: int,
        earliest: int,
        latest: int,
    ) -> Iterator[tuple[int, int]]:
        """Each index whose number and values are stored, with the stored clock."""
        last = first + len(chunk.rows) - 1
        signature = self._field_lists.get(layout).signature
        for stored_layout, number, count, utc_offset, data in self._db.execute(
            _CANDIDATES,
            {
                "stream": stream,
                "first": first,
                "last": last,
                "earliest": earliest,
                "latest": latest,
            },
        ):
            stored = self._field_lists.get(stored_layout)
            if (utc_offset is None) != (chunk.utc_offset is None) or (
                stored_layout != layout and stored.signature != signature
            ):
                continue
            clocks, rows = decode_data(data, count, stored.rows)
            for each in range(max(first, number), min(last + 1, number + count)):
                if rows[each - number] == chunk.rows[each - first]:
                    yield each - first, clocks[each - number]
