"""The ``sqlite`` sink: tables in a file."""

import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, ClassVar

from datalogd._util.disk import make_directory, sync_directory
from datalogd.interfaces import IReactor
from datalogd.journal.database import APPLICATION_ID, FILE_NAME, transaction
from datalogd.options import ConfigError, Options
from datalogd.records import FieldType
from datalogd.sinks import ThreadedSink
from datalogd.sinks.sql.database import Database, Row, Rows, TablesChanged
from datalogd.sinks.sql.names import free_name, quoted
from datalogd.sinks.sql.sink import SqlSink

LOCK_SECONDS = 5.0

_NOT_THE_JOURNAL = "that file belongs to a journal; give the sink a file of its own"
_BITS = {None: None, False: 0, True: 1}
_SETTINGS = (
    "journal_mode = WAL",  # In this mode, readers never block the sink.
    "synchronous = FULL",
    "fullfsync = ON",
    f"journal_size_limit = {64 * 2**20}",
    # Ids are random, so one transaction touches pages all over their index.
    "cache_size = -16384",
)


def build_sink(reactor: IReactor, options: Mapping[str, Any]) -> ThreadedSink:
    """Make the sink from its table in the configuration."""
    table = Options.of(options)
    path = table.path("path").absolute()
    if path.name.startswith(FILE_NAME):
        table.complain("path", _NOT_THE_JOURNAL)
    table.check()
    return ThreadedSink(reactor, SqlSink(partial(SqliteDatabase, path)))


class SqliteDatabase(Database):
    """A database file, which is created if it is absent."""

    types: ClassVar = {
        FieldType.BOOLEAN: "boolean",
        FieldType.INTEGER: "integer",
        FieldType.FLOAT: "real",
        FieldType.TEXT: "text",
        FieldType.TIMESTAMP: "text",
    }
    id_type = "text"

    def __init__(self, path: Path) -> None:
        self._path = path
        real = path.resolve()
        if real.name.startswith(FILE_NAME):
            raise ConfigError(f"{path}: {_NOT_THE_JOURNAL}")
        make_directory(real.parent)
        with self._explaining_errors():
            self._db = sqlite3.connect(real, LOCK_SECONDS, isolation_level=None)
            try:
                if self.execute("PRAGMA application_id") == [(APPLICATION_ID,)]:
                    raise ConfigError(f"{path}: {_NOT_THE_JOURNAL}")
                for setting in _SETTINGS:
                    self._db.execute(f"PRAGMA {setting}")
                self.execute("PRAGMA user_version")  # A first read creates the log.
                log = Path(f"{real}-wal")
                self._files = {path: real.stat(), log: log.stat()}
                sync_directory(real.parent)
            except BaseException:
                self._db.close()
                raise

    @contextmanager
    def transaction(self, locks: Iterable[str]) -> Iterator[None]:
        self._check_in_place()
        # SQLite locks the whole file, which covers all the named locks.
        with self._explaining_errors(), transaction(self._db, "IMMEDIATE"):
            yield
        self._check_in_place()

    def prepare(self) -> None:
        # A process that was killed between writing and syncing leaves rows that are
        # not yet on disk. When their records come again they are skipped, which syncs
        # nothing. Setting the version to itself is a write, and syncs the whole log.
        [(version,)] = self.execute("PRAGMA user_version")
        self.execute(f"PRAGMA user_version = {version}")

    def execute(self, statement: str, *parameters: object) -> list[Row]:
        return self._db.execute(statement, parameters).fetchall()

    def insert(self, rows: Rows) -> None:
        # Not OR IGNORE, which would also drop rows that break a user's constraint.
        table, columns, values = rows
        self._db.executemany(
            f"INSERT INTO {quoted(table)} ({', '.join(map(quoted, columns))}) "
            f"VALUES ({', '.join('?' * len(columns))}) ON CONFLICT (id) DO NOTHING",
            values,
        )

    def update(self, rows: Rows, clear: Sequence[str]) -> None:
        updated = rows.updatable()
        assignments = [f"{quoted(column)} = ?" for column in updated]
        assignments += [f"{quoted(column)} = NULL" for column in clear]
        self._db.executemany(
            f"UPDATE {quoted(rows.table)} SET {', '.join(assignments)} WHERE id = ?",
            map(itemgetter(*updated.values(), 0), rows.values),
        )

    def delete(self, table: str, ids: Sequence[str]) -> None:
        statement = f"DELETE FROM {quoted(table)} WHERE id = ?"
        self._db.executemany(statement, [(id,) for id in ids])

    def is_refusal(self, error: Exception) -> bool:
        return isinstance(error, sqlite3.IntegrityError | sqlite3.DataError)

    def qualified(self, table: str) -> str:
        return quoted(table)

    def exists(self, name: str) -> bool:
        query = "SELECT 1 FROM sqlite_master WHERE name = ? COLLATE NOCASE"
        return bool(self.execute(query, name))

    def columns(self, table: str) -> set[str]:
        rows = self.execute("SELECT lower(name) FROM pragma_table_xinfo(?)", table)
        return {name for (name,) in rows}

    def create_index(self, table: str, columns: Sequence[str]) -> None:
        name = free_name(table, self.exists, f"by {columns[0]}")
        self.execute(
            f"CREATE INDEX {quoted(name)} ON {quoted(table)} ({', '.join(columns)})"
        )

    def booleans(self, values: Sequence[bool | None]) -> Sequence[object]:
        # Python's sqlite3 binds an int several times faster than a bool.
        return list(map(_BITS.get, values))

    def close(self) -> None:
        with closing(self._db):
            if not self._is_in_place():
                # SQLite would leave the latest rows in a log under the old name.
                self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _is_in_place(self) -> bool:
        """Whether the file and its log are still the ones that were opened."""
        with suppress(FileNotFoundError):
            return all(
                os.path.samestat(opened, path.stat())
                for path, opened in self._files.items()
            )
        return False

    def _check_in_place(self) -> None:
        if not self._is_in_place():
            raise TablesChanged(f"{self._path} or its log has been moved or deleted")

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Add the path to SQLite's errors, and recognise `TablesChanged`."""
        try:
            yield
        except sqlite3.Error as error:
            if self.is_refusal(error):
                raise
            # A missing table or column has no code of its own.
            missing = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_ERROR
            kind = TablesChanged if missing else type(error)
            raise kind(f"cannot write to {self._path}: {error}") from error
