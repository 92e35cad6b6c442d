"""The transactions that add records to a database, and that correct them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from datalogd._util.cache import BoundedCache
from datalogd.interfaces import RecordsRefused
from datalogd.records import Batch, Correction, Field
from datalogd.sinks.sql import catalogue
from datalogd.sinks.sql.catalogue import CATALOGUE_LOCK, digest
from datalogd.sinks.sql.database import Database, Rows
from datalogd.sinks.sql.rows import STREAM_COLUMNS, record_rows, stream_row
from datalogd.sinks.sql.tables import GroupKey, Placement, TableGroup, group_key

_FIELDS_REMEMBERED = 100_000
_STREAMS_REMEMBERED = 50_000

_Fields = tuple[Field, ...]
_Placed = list[tuple[Placement, list[Batch]]]
"""Batches, gathered by the tables and columns that they go to."""


class Writer:
    """Writes through one connection, and caches what it has read of the catalogue.

    `write` and `correct` each change all their records in one transaction.
    """

    def __init__(self, db: Database) -> None:
        self._db = db
        self._epoch = catalogue.create_if_absent(db)
        self._placements: BoundedCache[tuple[GroupKey, _Fields], Placement]
        self._placements = BoundedCache(_FIELDS_REMEMBERED)
        # The field lists and stations that are known to be in datalogd_streams.
        self._listed: BoundedCache[tuple[str, str], bool]
        self._listed = BoundedCache(_STREAMS_REMEMBERED)

    def write(self, batches: Sequence[Batch]) -> None:
        """Add the records that the database does not have yet."""
        placed = self._place(batches)
        with self._transaction(set(map(group_key, batches)), placed):
            for rows in self._rows(placed):
                self._db.insert(rows)

    def correct(self, corrections: Sequence[Correction]) -> None:
        """Leave each record in its new form alone, in whichever form it is now.

        A row that stays in its table is updated, so that it keeps its values in a
        user's own columns. Every column of another field is set to NULL, and not only
        those of `Correction.before`: another collector may have stored the row.
        """
        db = self._db
        placed = self._place([after for _, after in corrections])
        keys = {group_key(batch) for each in corrections for batch in each}
        with self._transaction(keys, placed):
            groups = {key: TableGroup(db, *key).field_columns() for key in keys}
            for table, ids in _rows_to_delete(corrections, placed, groups).items():
                db.delete(table, ids)
            field_columns = {
                table: columns
                for tables in groups.values()
                for table, columns in tables.items()
            }
            for rows in self._rows(placed):
                others = field_columns.get(rows.table, set()).difference(rows.columns)
                db.update(rows, clear=sorted(others))
                db.insert(rows)

    @contextmanager
    def _transaction(self, keys: Iterable[GroupKey], placed: _Placed) -> Iterator[None]:
        """Lock some table groups, and catalogue the streams along with their rows."""
        db = self._db
        unlisted = {
            key: stream_row(db, placement.field_list, batch.stream)
            for placement, batches in placed
            for batch in batches
            if not self._listed.get(key := (placement.field_list, batch.stream.station))
        }
        try:
            with db.transaction(digest(*key) for key in keys):
                catalogue.check_epoch(db, self._epoch)
                yield
                db.insert(
                    Rows("datalogd_streams", STREAM_COLUMNS, [*unlisted.values()])
                )
        except Exception as error:
            if db.is_refusal(error):
                raise RecordsRefused(str(error)) from error
            raise
        for key in unlisted:
            self._listed.put(key, True)

    def _rows(self, placed: _Placed) -> Iterator[Rows]:
        for placement, batches in placed:
            yield from record_rows(self._db, placement, batches)

    def _place(self, batches: Sequence[Batch]) -> _Placed:
        groups: dict[GroupKey, dict[_Fields, list[Batch]]]
        groups = defaultdict(lambda: defaultdict(list))
        for batch in batches:
            groups[group_key(batch)][batch.stream.fields].append(batch)
        return [
            (placement, by_fields[fields])
            for key, by_fields in groups.items()
            for fields, placement in self._find_columns(key, list(by_fields)).items()
        ]

    def _find_columns(
        self, key: GroupKey, lists: list[_Fields]
    ) -> dict[_Fields, Placement]:
        """Find or create the columns for some lists of fields.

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


def _rows_to_delete(
    corrections: Sequence[Correction],
    placed: _Placed,
    groups: Mapping[GroupKey, Iterable[str]],
) -> dict[str, list[str]]:
    """The ids of corrected records, by each table where they no longer belong.

    Those are the tables of a record's old group, and the parts of its new group
    in which it has no field.
    """
    targets = {
        batch.stream: {target.table for target in placement.targets}
        for placement, batches in placed
        for batch in batches
    }
    ids: dict[str, list[str]] = defaultdict(list)
    for before, after in corrections:
        tables = {*groups[group_key(before)], *groups[group_key(after)]}
        for table in tables - targets[after.stream]:
            ids[table] += [str(record.id) for record in after.records]
    return ids
