"""The sink that turns batches of records into rows, for either database."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from datalogd._util.cache import BoundedCache
from datalogd.interfaces import RecordsRefused
from datalogd.records import Batch, Field, FieldType
from datalogd.sinks.sql import catalogue
from datalogd.sinks.sql.catalogue import CATALOGUE_LOCK, digest
from datalogd.sinks.sql.database import Database, Row, TablesChanged
from datalogd.sinks.sql.tables import RECORD_COLUMNS, Placement, TableGroup
from datalogd.sinks.threaded import BlockingSink

MAX_TABLE_GROUPS = 100
"""The most in one transaction. Each takes several of PostgreSQL's limited locks."""
MAX_STATION_LENGTH = 500
"""In characters. Stations are indexed, and PostgreSQL indexes up to 2,704 bytes."""

_FIELDS_REMEMBERED = 100_000
_STREAMS_REMEMBERED = 50_000
_STREAM_COLUMNS = ("id", "field_list", "protocol", "source", "station", "table_name")

_GroupKey = tuple[str, str]
"""The source and table of a `TableGroup`."""
_Fields = tuple[Field, ...]
_Load = Mapping[_GroupKey, Mapping[_Fields, Sequence[Batch]]]
"""The batches for one transaction, by table group and then by list of fields."""


class SqlSink(BlockingSink):
    """Writes records to whichever database `connect` opens.

    If a user has changed the tables, it connects again and reads them afresh.
    """

    batch_size = 20_000
    """Large, since even a small commit rewrites one index page for each station."""

    def __init__(self, connect: Callable[[], Database]) -> None:
        self._connect = connect
        self._db: Database | None = None
        self._writer: _Writer | None = None

    def write_many(self, batches: Sequence[Batch]) -> None:
        for load in _loads(batches):
            try:
                self._write(load)
            except TablesChanged:
                self.close()
                self._write(load)

    def close(self) -> None:
        db, self._db, self._writer = self._db, None, None
        if db is not None:
            db.close()

    def _write(self, load: _Load) -> None:
        self._db = self._db or self._connect()
        self._writer = self._writer or _Writer(self._db)
        self._writer.write(load)


class _Writer:
    """Writes through one connection, and caches what it has read of the catalogue."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._epoch = catalogue.create_if_absent(db)
        self._placements: BoundedCache[tuple[_GroupKey, _Fields], Placement]
        self._placements = BoundedCache(_FIELDS_REMEMBERED)
        # The field lists and stations that are known to be in datalogd_streams.
        self._listed: BoundedCache[tuple[str, str], bool]
        self._listed = BoundedCache(_STREAMS_REMEMBERED)

    def write(self, load: _Load) -> None:
        db = self._db
        work = [
            (placement, fields, by_fields[fields])
            for key, by_fields in load.items()
            for fields, placement in self._place(key, list(by_fields)).items()
        ]
        unlisted = {
            key: batch
            for placement, _, batches in work
            for batch in batches
            if not self._listed.get(key := (placement.field_list, batch.stream.station))
        }
        streams = [self._stream_row(*key, batch) for key, batch in unlisted.items()]
        try:
            with db.transaction(digest(*key) for key in load):
                catalogue.check_epoch(db, self._epoch)
                for placement, fields, batches in work:
                    self._insert(placement, fields, batches)
                db.insert("datalogd_streams", _STREAM_COLUMNS, streams)
        except Exception as error:
            if db.is_refusal(error):
                raise RecordsRefused(str(error)) from error
            raise
        for key in unlisted:
            self._listed.put(key, True)

    def _place(self, key: _GroupKey, lists: list[_Fields]) -> dict[_Fields, Placement]:
        """Find the columns for some lists of fields.

        New tables and columns get a transaction of their own, so that the locks
        which keep readers out are held only briefly.
        """
        placements = {
            fields: placement
            for fields in lists
            if (placement := self._placements.get((key, fields)))
        }
        if new := [fields for fields in lists if fields not in placements]:
            with self._db.transaction([CATALOGUE_LOCK, digest(*key)]):
                catalogue.check_epoch(self._db, self._epoch)
                group = TableGroup(self._db, *key)
                placements |= {fields: group.place(fields) for fields in new}
            for fields in new:
                self._placements.put((key, fields), placements[fields], 5 + len(fields))
        return placements

    def _insert(
        self, placement: Placement, fields: _Fields, batches: Sequence[Batch]
    ) -> None:
        # Column by column, so that values which need no conversion cost no time.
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
        for table, columns, indexes in placement.targets:
            rows = zip(*common, *[values[index] for index in indexes], strict=True)
            db.insert(table, [*RECORD_COLUMNS, *columns], list(rows))

    def _storable(self, type: FieldType, values: Sequence[Any]) -> Sequence[object]:
        if type == FieldType.TEXT:
            return [value and self._db.text(value) for value in values]
        if type == FieldType.BOOLEAN:
            return self._db.booleans(values)
        return self._db.times(values) if type == FieldType.TIMESTAMP else values

    def _station(self, name: str) -> str:
        text = self._db.text(name)
        if len(text) > MAX_STATION_LENGTH:
            return f"{text[:MAX_STATION_LENGTH]}\N{HORIZONTAL ELLIPSIS}{digest(name)}"
        return text

    def _stream_row(self, field_list: str, station: str, batch: Batch) -> Row:
        stream, text = batch.stream, self._db.text
        return (
            digest(field_list, station),
            field_list,
            text(stream.protocol),
            text(stream.source),
            self._station(station),
            text(stream.table),
        )


def _loads(batches: Sequence[Batch]) -> Iterator[_Load]:
    """Sort batches by table and list of fields, and divide them among transactions."""
    groups: dict[_GroupKey, dict[_Fields, list[Batch]]]
    groups = defaultdict(lambda: defaultdict(list))
    for batch in batches:
        if batch.records:
            stream = batch.stream
            groups[stream.source, stream.table][stream.fields].append(batch)
    items = list(groups.items())
    for start in range(0, len(items), MAX_TABLE_GROUPS):
        yield dict(items[start : start + MAX_TABLE_GROUPS])
