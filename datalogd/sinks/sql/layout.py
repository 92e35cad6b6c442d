"""The tables that every database gets. Users' queries depend on all of this."""

from collections.abc import Iterable, Mapping
from hashlib import blake2b
from json import dumps
from uuid import uuid4

from datalogd.records import FieldType
from datalogd.sinks.sql.database import Database, LayoutChanged
from datalogd.sinks.sql.names import quoted

VERSION = 1
CATALOGUE_LOCK = "catalogue"
RECORD_COLUMNS = ("id", "time", "station", "number", "received")

_TABLES = {
    # The epoch changes whenever the catalogue has to be made again.
    "datalogd_layout": "version integer NOT NULL, epoch text NOT NULL",
    # `family` stands for a source and one of its tables.
    "datalogd_tables": """
        sql_table text PRIMARY KEY, family text NOT NULL, part integer NOT NULL,
        UNIQUE (family, part)
    """,
    # `digest` stands for the name, type and unit, which text may not hold exactly.
    "datalogd_columns": """
        sql_table text, sql_column text, digest text NOT NULL,
        field text NOT NULL, type text NOT NULL, unit text NOT NULL,
        PRIMARY KEY (sql_table, sql_column)
    """,
    "datalogd_field_lists": """
        id text PRIMARY KEY, field_list text NOT NULL,
        sql_table text NOT NULL, sql_column text NOT NULL
    """,
    "datalogd_streams": """
        id text PRIMARY KEY, field_list text NOT NULL, protocol text NOT NULL,
        source text NOT NULL, station text NOT NULL, table_name text NOT NULL
    """,
}
_VIEW = """
    SELECT DISTINCT
        protocol, source, station, table_name, field, type, unit, sql_table, sql_column
    FROM {datalogd_streams}
    JOIN {datalogd_field_lists} USING (field_list)
    JOIN {datalogd_columns} USING (sql_table, sql_column)
"""


class NewerLayout(Exception):
    """The database was laid out by a later release."""


def digest(*parts: object) -> str:
    """A short key for names of any length and any characters."""
    return blake2b(dumps(parts).encode(), digest_size=16).hexdigest()


def establish(db: Database) -> str:
    """Make whatever the catalogue lacks, and return its epoch."""
    with db.transaction([CATALOGUE_LOCK]):
        db.prepare()
        missing = [table for table in _TABLES if not db.exists(table)]
        epoch = None if "datalogd_layout" in missing else _read_epoch(db)
        names = {table: db.qualified(table) for table in _TABLES}
        for table in missing:
            db.execute(f"CREATE TABLE {names[table]} ({_TABLES[table]})")
        if not db.exists("datalogd_catalogue"):
            view = db.qualified("datalogd_catalogue")
            db.execute(f"CREATE VIEW {view} AS {_VIEW.format_map(names)}")
        if missing or epoch is None:
            epoch, layout = uuid4().hex, names["datalogd_layout"]
            db.execute(f"DELETE FROM {layout}")
            db.execute(f"INSERT INTO {layout} VALUES (?, ?)", VERSION, epoch)
    return epoch


def check_epoch(db: Database, epoch: str) -> None:
    """See that names which we remember still mean what they meant."""
    if _read_epoch(db) != epoch:
        raise LayoutChanged("the catalogue has been replaced")


def create_table(db: Database, table: str, columns: Mapping[str, FieldType]) -> None:
    """Make a table for records, with these columns for their fields."""
    time, integer = db.types[FieldType.TIMESTAMP], db.types[FieldType.INTEGER]
    definitions = [
        f"id {db.id_type} NOT NULL PRIMARY KEY",
        f"time {time} NOT NULL",
        "station text NOT NULL",
        f"number {integer}",
        f"received {time}",
        *_definitions(db, columns),
    ]
    db.execute(f"CREATE TABLE {db.qualified(table)} ({', '.join(definitions)})")
    db.create_index(table, ["time"])
    db.create_index(table, ["station", "time"])


def add_columns(db: Database, table: str, columns: Mapping[str, FieldType]) -> None:
    """Widen a table for records."""
    for definition in _definitions(db, columns):
        db.execute(f"ALTER TABLE {db.qualified(table)} ADD COLUMN {definition}")


def _definitions(db: Database, columns: Mapping[str, FieldType]) -> Iterable[str]:
    return (f"{quoted(name)} {db.types[type]}" for name, type in columns.items())


def _read_epoch(db: Database) -> str | None:
    rows = db.execute(f"SELECT version, epoch FROM {db.qualified('datalogd_layout')}")
    if not rows:
        return None
    version, epoch = rows[0]
    if version > VERSION:
        raise NewerLayout(
            f"the database has layout {version}, from a newer datalogd; this one "
            f"writes layout {VERSION}. It has been left as it is. Upgrade datalogd"
        )
    return str(epoch)
