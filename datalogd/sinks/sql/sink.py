"""From batches of records to rows."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from datalogd._util.cache import BoundedCache
from datalogd.interfaces import IReactor, RecordsRefused
from datalogd.records import Batch, Field, FieldType
from datalogd.sinks.sql import layout
from datalogd.sinks.sql.columns import Family, Placement
from datalogd.sinks.sql.database import Database, LayoutChanged, Row
from datalogd.sinks.sql.layout import CATALOGUE_LOCK, RECORD_COLUMNS, digest
from datalogd.sinks.threaded import BlockingSink, ThreadedSink

MOST_FAMILIES = 100
"""In one transaction. Each takes several of PostgreSQL's few thousand locks."""
LONGEST_STATION = 500
"""In characters. An entry of an index in PostgreSQL must fit 2,704 bytes."""

_FIELDS_REMEMBERED = 100_000
_STREAMS_REMEMBERED = 50_000
_STREAM_COLUMNS = ("id", "field_list", "protocol", "source", "station", "table_name")

_FamilyKey = tuple[str, str]
_Fields = tuple[Field, ...]
_Page = Mapping[_FamilyKey, Mapping[_Fields, Sequence[Batch]]]


class SqlSink(ThreadedSink):
    """Writes to whichever database `connect` opens."""

    batch_size = 20_000
    """Even a small commit rewrites a page of an index for each station in it."""

    def __init__(self, reactor: IReactor, connect: Callable[[], Database]) -> None:
        super().__init__(reactor, _BlockingSqlSink(connect))


class _BlockingSqlSink(BlockingSink):
    """Connects when it must, and starts afresh if a user has changed the tables."""

    def __init__(self, connect: Callable[[], Database]) -> None:
        self._connect = connect
        self._db: Database | None = None
        self._writer: _Writer | None = None

    def write_many(self, batches: Sequence[Batch]) -> None:
        for page in _pages(batches):
            try:
                self._write(page)
            except LayoutChanged:
                self.close()
                self._write(page)

    def close(self) -> None:
        db, self._db, self._writer = self._db, None, None
        if db is not None:
            db.close()

    def _write(self, page: _Page) -> None:
        self._db = self._db or self._connect()
        self._writer = self._writer or _Writer(self._db)
        self._writer.write(page)


class _Writer:
    """Holds what has been learnt of the catalogue through one connection."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._epoch = layout.establish(db)
        self._placements: BoundedCache[tuple[_FamilyKey, _Fields], Placement]
        self._placements = BoundedCache(_FIELDS_REMEMBERED)
        self._listed: BoundedCache[tuple[str, str], bool]
        self._listed = BoundedCache(_STREAMS_REMEMBERED)

    def write(self, page: _Page) -> None:
        db = self._db
        work = [
            (placement, fields, shapes[fields])
            for key, shapes in page.items()
            for fields, placement in self._place(key, list(shapes)).items()
        ]
        unlisted = {
            key: batch
            for placement, _, batches in work
            for batch in batches
            if not self._listed.get(key := (placement.field_list, batch.stream.station))
        }
        streams = [self._stream_row(*key, batch) for key, batch in unlisted.items()]
        try:
            with db.transaction(digest(*key) for key in page):
                layout.check_epoch(db, self._epoch)
                for placement, fields, batches in work:
                    self._insert(placement, fields, batches)
                db.insert("datalogd_streams", _STREAM_COLUMNS, streams)
        except Exception as error:
            if db.is_refusal(error):
                raise RecordsRefused(str(error)) from error
            raise
        for key in unlisted:
            self._listed.put(key, True)

    def _place(self, key: _FamilyKey, lists: list[_Fields]) -> dict[_Fields, Placement]:
        """New tables and columns are committed first, so their locks are brief."""
        placements = {
            fields: placement
            for fields in lists
            if (placement := self._placements.get((key, fields)))
        }
        if new := [fields for fields in lists if fields not in placements]:
            with self._db.transaction([CATALOGUE_LOCK, digest(*key)]):
                layout.check_epoch(self._db, self._epoch)
                family = Family(self._db, *key)
                placements |= {fields: family.place(fields) for fields in new}
            for fields in new:
                self._placements.put((key, fields), placements[fields], 5 + len(fields))
        return placements

    def _insert(
        self, placement: Placement, fields: _Fields, batches: Sequence[Batch]
    ) -> None:
        # Column by column, so that no Python runs for a value that is fine as it is.
        db = self._db
        records = [record for batch in batches for record in batch.records]
        stations: list[str] = []
        for batch in batches:
            stations += [self._station(batch.stream.station)] * len(batch.records)
        common = (
            [record.id for record in records],
            db.times([record.time for record in records]),
            stations,
            [record.number for record in records],
            db.times([record.received for record in records]),
        )
        transposed = zip(*[record.values for record in records], strict=True)
        values = [
            self._storable(field.type, column)
            for field, column in zip(fields, transposed, strict=True)
        ]
        for table, columns, places in placement.targets:
            rows = zip(*common, *[values[place] for place in places], strict=True)
            db.insert(table, [*RECORD_COLUMNS, *columns], list(rows))

    def _storable(self, type: FieldType, values: Sequence[Any]) -> Sequence[object]:
        if type == FieldType.TEXT:
            return [value and self._db.text(value) for value in values]
        if type == FieldType.BOOLEAN:
            return self._db.booleans(values)
        return self._db.times(values) if type == FieldType.TIMESTAMP else values

    def _station(self, name: str) -> str:
        text = self._db.text(name)
        if len(text) > LONGEST_STATION:
            return f"{text[:LONGEST_STATION]}\N{HORIZONTAL ELLIPSIS}{digest(name)}"
        return text

    def _stream_row(self, field_list: str, station: str, batch: Batch) -> Row:
        stream, text = batch.stream, self._db.text
        return (
            *(digest(field_list, station), field_list, text(stream.protocol)),
            *(text(stream.source), self._station(station), text(stream.table)),
        )


def _pages(batches: Sequence[Batch]) -> Iterator[_Page]:
    """Gather the batches of all stations that share a table and a list of fields."""
    families: dict[_FamilyKey, dict[_Fields, list[Batch]]]
    families = defaultdict(lambda: defaultdict(list))
    for batch in batches:
        if batch.records:
            stream = batch.stream
            families[stream.source, stream.table][stream.fields].append(batch)
    items = list(families.items())
    for start in range(0, len(items), MOST_FAMILIES):
        yield dict(items[start : start + MOST_FAMILIES])
