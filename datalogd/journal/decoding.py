"""From stored chunks to batches of records."""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import count, groupby, repeat
from pathlib import Path
from typing import Any, NamedTuple

from datalogd._util.cache import BoundedCache
from datalogd._util.packing import Chunk, Identifier
from datalogd._util.row_formats import Values
from datalogd._util.timestamps import SECOND, from_micros, many_from_micros
from datalogd.journal.chunks import FieldList, FieldLists, checksum, decode_data
from datalogd.journal.database import damaged
from datalogd.journal.duplicates import REPEAT_WINDOW
from datalogd.records import Batch, Record, Stream

COLUMNS = (
    "position, stream, layout, count, number, received, utc_offset, is_repeat, "
    "checksum, data"
)
"""What `Decoder.chunk` needs from the table ``chunks``."""


_record: Callable[[Any], Record] = partial(tuple.__new__, Record)  # Twice as quick.


class Shape(NamedTuple):
    """One stream with one list of fields."""

    stream: Stream
    field_list: FieldList
    identifier: Identifier


class StoredChunk(NamedTuple):
    """A chunk in the journal."""

    position: int
    shape: Shape
    chunk: Chunk
    salt: bytes
    """For the ids of its records."""


class Decoder:
    """Reads rows of ``chunks``."""

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self._db = db
        self._path = path
        self.field_lists = FieldLists(db)
        self._shapes: BoundedCache[tuple[int, int], Shape] = BoundedCache(5000)
        (self.journal_id,) = db.execute("SELECT journal_id FROM meta").fetchone()

    def chunk(self, row: Sequence[Any]) -> StoredChunk:
        """A row of `COLUMNS`, whose checksum must be right."""
        position, stream, layout, size, number, received, offset, again, crc, data = row
        try:
            numbers = (position, stream, layout, size, number or 0, received)
            intact = crc == checksum(data, *numbers, (offset or 0) * SECOND)
        except TypeError:
            intact = False
        if not intact:
            raise damaged(
                self._path, f"the records at position {position} have changed"
            )
        shape = self._shapes.get((stream, layout)) or self._load_shape(stream, layout)
        clocks, rows = decode_data(data, size, shape.field_list.rows)
        salt = b""
        if number is None:
            # The time guards against a restored backup, which reuses positions.
            salt = f"{self.journal_id} {position} {received}".encode()
        elif again:
            salt = b"%d" % (clocks[0] // REPEAT_WINDOW)
        chunk = Chunk(number, clocks, offset, rows, received)
        return StoredChunk(position, shape, chunk, salt)

    def _load_shape(self, stream_id: int, layout_id: int) -> Shape:
        # The names have no checksum, but their index holds a second copy.
        names = self._db.execute(
            "SELECT source, station, table_name FROM streams AS own WHERE id = ? "
            "AND +id = (SELECT id FROM streams WHERE (source, station, table_name) = "
            "(own.source, own.station, own.table_name))",
            (stream_id,),
        ).fetchone()
        if names is None:
            raise damaged(self._path, f"the name of stream {stream_id} has changed")
        source, station, table = names
        layout = self.field_lists.get(layout_id)
        stream = Stream(source, station, table, layout.fields, layout.protocol)
        shape = Shape(stream, layout, Identifier(stream))
        return self._shapes.put(
            (stream_id, layout_id), shape, 1 + len(layout.fields) // 16
        )


def to_batches(chunks: Sequence[StoredChunk]) -> list[Batch]:
    """The records of some chunks, in order, in as few batches as that allows."""
    # Rows decode much faster in bulk, and many streams may share a layout.
    rows: dict[FieldList, list[bytes]] = defaultdict(list)
    for stored in chunks:
        rows[stored.shape.field_list] += stored.chunk.rows
    values = {layout: iter(layout.rows.decode(each)) for layout, each in rows.items()}
    batches = []
    for shape, run in groupby(chunks, key=lambda stored: stored.shape):
        records: list[Record] = []
        for stored in run:
            records += map(_record, _attributes(stored, values[shape.field_list]))
        batches.append(Batch(shape.stream, records))
    return batches


def _attributes(stored: StoredChunk, values: Iterator[Values]) -> Iterable[object]:
    position, shape, chunk, salt = stored
    times = many_from_micros(chunk.times())
    clockless = chunk.utc_offset is None
    return zip(
        chunk.numbers(),
        times,
        values,
        repeat(chunk.utc_offset),
        times if clockless else repeat(from_micros(chunk.received or 0)),
        shape.identifier.ids(chunk, salt),
        count(position),
        repeat(0),
    )
