"""The corrections that a sink has accepted, and not yet made in its files.

They wait in a hidden database, sorted by file, so that each file is rewritten once
however many calls brought its corrections. Unlike the index, this database holds the
only copy of what it knows, so every commit is synced.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b
from pathlib import Path
from typing import Any, NamedTuple

from datalogd.sinks.files.database import connect, is_damage
from datalogd.sinks.files.dialect import Dialect, RowKey
from datalogd.sinks.files.rows import Target

_SCHEMA = """
PRAGMA auto_vacuum = FULL;
PRAGMA synchronous = EXTRA;
PRAGMA fullfsync = ON;
BEGIN;
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY, name BLOB NOT NULL UNIQUE, header BLOB
);
-- The rows to take out of each file: both forms of every corrected record.
CREATE TABLE IF NOT EXISTS removals (
    file INTEGER, digest BLOB, PRIMARY KEY (file, digest)
) WITHOUT ROWID;
-- The rows to put in. Their ids give the order stored.
CREATE TABLE IF NOT EXISTS additions (
    id INTEGER PRIMARY KEY, file INTEGER, digest BLOB, record TEXT,
    replaces BLOB, time INTEGER, number INTEGER, line BLOB,
    UNIQUE (file, digest)
);
CREATE INDEX IF NOT EXISTS additions_in_order ON additions (file);
CREATE INDEX IF NOT EXISTS additions_by_place ON additions (file, replaces);
COMMIT;
"""
_ADDITION = "id, replaces, time, number, line"


class Placed(NamedTuple):
    """A row, and the file that it belongs in."""

    target: Target
    line: bytes


class Addition(NamedTuple):
    """A corrected row that is to be put in a file."""

    id: int
    replaces: bytes | None
    """The digest of the row whose place it takes. ``None`` if it has moved."""
    time: int
    number: int
    line: bytes


class Pending:
    """The database of waiting corrections. Use it only within `transaction`."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self._path = path
        self._dialect = dialect
        self._file_ids: dict[str, int] = {}
        try:
            self._db = connect(path)
        except sqlite3.DatabaseError as error:
            raise self._explained(error) from error
        try:
            self._db.executescript(_SCHEMA)
        except sqlite3.DatabaseError as error:
            self._db.close()
            raise self._explained(error) from error

    def close(self) -> None:
        """Close the database, and undo any transaction that is not finished."""
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Group changes, so that all of them survive a crash or none does."""
        self._file_ids.clear()
        self._execute("BEGIN IMMEDIATE")
        yield
        self._execute("COMMIT")

    def add(self, record: str | None, before: Placed | None, after: Placed) -> None:
        """Note that a record's row `before`, if it could have one, becomes `after`."""
        file, (key, digest) = self._file_id(after.target), self._identify(after.line)
        replaces = None
        if before is not None:
            old_file = self._file_id(before.target)
            old_key, old_digest = self._identify(before.line)
            if old_file == file and old_key.time == key.time:
                replaces = old_digest
            if (old_file, old_digest) != (file, digest):
                self._add_removal(old_file, old_digest)
                # An earlier run that was never finished may be waiting to add it.
                self._execute(
                    "DELETE FROM additions WHERE (file, digest, record) = (?, ?, ?)",
                    old_file,
                    old_digest,
                    record,
                )
        self._add_removal(file, digest)
        values = (file, digest, record, replaces, key.time, key.number, after.line)
        self._execute(
            "INSERT INTO additions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?) "
            "ON CONFLICT (file, digest) DO UPDATE SET line = excluded.line",
            *values,
        )

    def first_file(self) -> Target | None:
        """One of the files that have corrections waiting, if any does."""
        row = self._execute("SELECT name, header FROM files LIMIT 1")
        return None if row is None else Target(os.fsdecode(row[0]), row[1])

    def removes(self, target: Target, key: RowKey, row: bytes) -> bool:
        """Whether a row of a file is the old or new form of a corrected record."""
        query = "SELECT 1 FROM removals WHERE file = ? AND digest = ?"
        return bool(self._execute(query, self._file_id(target), _digest(key, row)))

    def addition_for(self, target: Target, key: RowKey, row: bytes) -> Addition | None:
        """The addition that is this row itself, or else one that takes its place."""
        digest = _digest(key, row)
        return self._first(target, "digest = ?", digest) or self._first(
            target, "replaces = ?", digest
        )

    def next_moved(self, target: Target) -> Addition | None:
        """The first addition that comes from another file or time."""
        return self._first(target, "replaces IS NULL")

    def next_addition(self, target: Target) -> Addition | None:
        """The first addition of any kind."""
        return self._first(target, "true")

    def take(self, addition: Addition) -> bytes:
        """Strike an addition off, and return its row."""
        self._execute("DELETE FROM additions WHERE id = ?", addition.id)
        return addition.line

    def forget(self, target: Target) -> None:
        """Drop all of a file's corrections."""
        file = self._file_id(target)
        self._execute("DELETE FROM additions WHERE file = ?", file)
        self._execute("DELETE FROM removals WHERE file = ?", file)
        self._execute("DELETE FROM files WHERE id = ?", file)

    def _file_id(self, target: Target) -> int:
        if target.name not in self._file_ids:
            name = os.fsencode(target.name)
            insert = "INSERT OR IGNORE INTO files VALUES (NULL, ?, ?)"
            self._execute(insert, name, target.header)
            (file,) = self._execute("SELECT id FROM files WHERE name = ?", name)
            self._file_ids[target.name] = file
        return self._file_ids[target.name]

    def _identify(self, line: bytes) -> tuple[RowKey, bytes]:
        key = self._dialect.key(line)
        assert key is not None, "a dialect recognises its own rows"
        return key, _digest(key, line)

    def _add_removal(self, file: int, digest: bytes) -> None:
        self._execute("INSERT OR IGNORE INTO removals VALUES (?, ?)", file, digest)

    def _first(self, target: Target, condition: str, *values: bytes) -> Addition | None:
        row = self._execute(
            f"SELECT {_ADDITION} FROM additions "
            f"WHERE file = ? AND {condition} ORDER BY id LIMIT 1",
            self._file_id(target),
            *values,
        )
        return None if row is None else Addition(*row)

    def _execute(self, statement: str, *values: object) -> Any:
        """Run a statement, and return its first row or ``None``."""
        try:
            return self._db.execute(statement, values).fetchone()
        except sqlite3.DatabaseError as error:
            raise self._explained(error) from error

    def _explained(self, error: sqlite3.DatabaseError) -> OSError:
        if is_damage(error):
            return OSError(
                f"{self._path} is damaged. Delete it to go on, but the corrections "
                "that wait in it will then not reach the files"
            )
        return OSError(f"cannot write {self._path}: {error}")


def _digest(key: RowKey, row: bytes) -> bytes:
    """A short name for a row, which is the same for rows that count as one."""
    text = b"%d,%d,%b" % (key.time, key.number, key.identity or row)
    return blake2b(text, digest_size=16).digest()
