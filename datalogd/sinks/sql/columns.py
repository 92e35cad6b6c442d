"""Giving each field a column, once and for all."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from datalogd.records import Field, FieldType
from datalogd.sinks.sql import layout
from datalogd.sinks.sql.database import Database
from datalogd.sinks.sql.layout import RECORD_COLUMNS, digest
from datalogd.sinks.sql.names import column_name, free_name, table_name

# A row of PostgreSQL must fit 8,160 bytes, with its header and the record's own
# columns. Long text moves out of the row, but up to 24 bytes and padding stay.
_ROW_BYTES = 7200
_TEXT_BYTES = 32
_OTHER_BYTES = 8


class Target(NamedTuple):
    """A table, and the fields of a record that go into it."""

    table: str
    columns: list[str]
    places: list[int]
    """For each column, where its value is among the record's."""


class Placement(NamedTuple):
    """Where the records go that have one list of fields."""

    field_list: str
    targets: list[Target]


@dataclass
class _Part:
    table: str
    actual: set[str]
    """The columns that the table has, whoever made them."""
    catalogued: dict[str, FieldType] = field(default_factory=dict)
    room: int = _ROW_BYTES

    def is_taken(self, name: str) -> bool:
        return name in self.catalogued or name in self.actual or name in RECORD_COLUMNS


class Family:
    """The tables for one table of one source, which all its stations share.

    There is one part, until that has as many columns as a row can hold. Use
    this within one transaction that holds the catalogue's lock and the family's.
    """

    def __init__(self, db: Database, source: str, table: str) -> None:
        self._db = db
        self._key = digest(source, table)
        self._name = table_name(source, table)
        self._tables = db.qualified("datalogd_tables")
        self._columns = db.qualified("datalogd_columns")
        self._parts: list[_Part] = []
        self._homes: dict[str, tuple[_Part, str]] = {}
        self._first_types: dict[str, str] = {}
        self._read()
        if not self._parts:
            self._add_part()

    def place(self, fields: Sequence[Field]) -> Placement:
        """Find a column for each field, and make whatever does not exist."""
        # Every record has a row in the first part, so that one table lists them all.
        first = self._parts[0].table
        targets = {first: Target(first, [], [])}
        for index, each in enumerate(fields):
            part, column = self._homes.get(digest(*each)) or self._add_column(each)
            target = targets.setdefault(part.table, Target(part.table, [], []))
            target.columns.append(column)
            target.places.append(index)
        for part in self._parts:
            if part.table in targets:
                self._build(part, targets[part.table].columns)
        field_list = digest(self._key, fields)
        self._db.insert(
            "datalogd_field_lists",
            ["id", "field_list", "sql_table", "sql_column"],
            [
                (digest(field_list, table, column), field_list, table, column)
                for table, columns, _ in targets.values()
                for column in columns
            ],
        )
        return Placement(field_list, list(targets.values()))

    def _read(self) -> None:
        for (table,) in self._db.execute(
            f"SELECT sql_table FROM {self._tables} WHERE family = ? ORDER BY part",
            self._key,
        ):
            self._read_part(table)

    def _read_part(self, table: str) -> _Part:
        part = _Part(table, self._db.columns(table))
        self._parts.append(part)
        for column, key, name, type in self._db.execute(
            f"SELECT sql_column, digest, field, type FROM {self._columns} "
            "WHERE sql_table = ? ORDER BY sql_column",
            table,
        ):
            self._note(part, column, key, name, FieldType(type))
        return part

    def _note(
        self, part: _Part, column: str, key: str, name: str, type: FieldType
    ) -> None:
        part.catalogued[column] = type
        part.room -= _width(type)
        self._homes[key] = part, column
        self._first_types.setdefault(name, type)

    def _add_part(self) -> _Part:
        def is_taken(name: str) -> bool:
            # A table that has been dropped keeps its name, for when it is next needed.
            query = f"SELECT 1 FROM {self._tables} WHERE sql_table = ?"
            return bool(self._db.execute(query, name)) or self._db.exists(name)

        number = len(self._parts) + 1
        if self._parts:
            table = free_name(self._parts[0].table, is_taken, f"part{number}")
        else:
            table = free_name(self._name, is_taken)
        self._db.execute(
            f"INSERT INTO {self._tables} VALUES (?, ?, ?)", table, self._key, number
        )
        return self._read_part(table)

    def _add_column(self, new: Field) -> tuple[_Part, str]:
        part = self._parts[-1]
        if part.room < _width(new.type):
            part = self._add_part()
        name, unit = self._db.text(new.name), self._db.text(new.unit)
        hint = ""
        if first_type := self._first_types.get(name):
            hint = new.unit if first_type == new.type else new.type
        column = free_name(column_name(new.name), self._is_taken, hint)
        key = digest(*new)
        self._db.execute(
            f"INSERT INTO {self._columns} VALUES (?, ?, ?, ?, ?, ?)",
            *(part.table, column, key, name, new.type.value, unit),
        )
        self._note(part, column, key, name, new.type)
        return part, column

    def _is_taken(self, column: str) -> bool:
        """Names differ across all the parts, so that those can be joined."""
        return any(part.is_taken(column) for part in self._parts)

    def _build(self, part: _Part, needed: Sequence[str]) -> None:
        types = part.catalogued
        missing = {name: types[name] for name in needed if name not in part.actual}
        if part.actual:
            layout.add_columns(self._db, part.table, missing)
        else:
            missing |= types
            layout.create_table(self._db, part.table, missing)
        part.actual.update(RECORD_COLUMNS, missing)


def _width(type: FieldType) -> int:
    return _TEXT_BYTES if type == FieldType.TEXT else _OTHER_BYTES
