"""The hidden index of a directory's files.

It learns of rows only after they are synced, so it may lag behind a file but is
never ahead. That is why it needs no sync of its own, and can be deleted.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

FILE_NAME = ".datalogd-index-1"
"""Ends in the version of the schema. Another version gets a file of its own."""

_SCHEMA = """
PRAGMA page_size = 1024;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY, name BLOB NOT NULL UNIQUE,
    path BLOB, size INTEGER, inode TEXT, modified INTEGER,
    last_row_size INTEGER, last_row_crc INTEGER
);
CREATE TABLE IF NOT EXISTS spans (
    file INTEGER, start INTEGER, stop INTEGER,
    earliest INTEGER, latest INTEGER, lowest INTEGER, highest INTEGER,
    PRIMARY KEY (file, start)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS spans_by_time ON spans (file, latest);
"""
_SPAN = "start, stop, earliest, latest, lowest, highest"
_LOCK_SECONDS = 30
_SMALL_SPAN = 64 * 1024


class Entry(NamedTuple):
    """A file as it was when it was last synced."""

    path: bytes
    """Within the directory. It differs from the name, if another file has that."""
    size: int
    inode: str
    modified: int
    last_row_size: int
    last_row_crc: int


class Span(NamedTuple):
    """Whole rows of a file, and the bounds of their times and numbers."""

    start: int
    stop: int
    earliest: int
    latest: int
    lowest: int
    highest: int

    def may_hold(self, time: int, number: int) -> bool:
        """Whether a row with this time and number could be among them."""
        return (
            self.earliest <= time <= self.latest
            and self.lowest <= number <= self.highest
        )

    def overlaps(self, other: "Span") -> bool:
        """Whether the two could have a row in common."""
        return (
            self.earliest <= other.latest
            and other.earliest <= self.latest
            and self.lowest <= other.highest
            and other.lowest <= self.highest
        )


def joined(spans: Sequence[Span]) -> Span:
    """The span that covers them all."""
    start, stop, earliest, latest, lowest, highest = zip(*spans, strict=True)
    return Span(
        min(start), max(stop), min(earliest), max(latest), min(lowest), max(highest)
    )


class Index:
    """Knows each file by the name that its records give it."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._path = directory / FILE_NAME
        self._swept = 0
        with self._explained():
            self._db = sqlite3.connect(self._path, _LOCK_SECONDS, isolation_level=None)
            try:
                self._db.executescript(_SCHEMA)
                self._opened = self._path.stat()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        """Let go of the file."""
        self._db.close()

    def is_in_place(self) -> bool:
        """False once it has been moved or deleted, alone or with its directory."""
        with suppress(OSError):
            return os.path.samestat(self._opened, self._path.stat())
        return False

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Also keeps out any other sink that writes to this directory."""
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def find(self, name: bytes) -> Entry | None:
        """What is known of a file."""
        row = self._db.execute("SELECT * FROM files WHERE name = ?", (name,)).fetchone()
        return None if row is None else Entry(*row[2:])

    def spans(self, name: bytes, like: Span) -> Iterator[Span]:
        """The spans of a file that overlap `like`."""
        rows = self._db.execute(
            f"SELECT {_SPAN} FROM spans INDEXED BY spans_by_time "
            "WHERE file = (SELECT id FROM files WHERE name = ?) "
            "AND latest >= ? AND earliest <= ? AND highest >= ? AND lowest <= ?",
            (name, like.earliest, like.latest, like.lowest, like.highest),
        )
        return map(Span._make, rows)

    def save(self, name: bytes, entry: Entry, added: Iterable[Span]) -> None:
        """Note a file's new state, and the rows that it has gained."""
        db = self._db
        row = db.execute("SELECT id FROM files WHERE name = ?", (name,)).fetchone()
        if row is None:
            self._sweep()
            row = [db.execute("INSERT INTO files (name) VALUES (?)", (name,)).lastrowid]
        db.execute(
            f"UPDATE files SET ({', '.join(Entry._fields)}) = (?, ?, ?, ?, ?, ?) "
            "WHERE id = ?",
            (*entry, *row),
        )
        for span in added:
            last = db.execute(
                f"SELECT {_SPAN} FROM spans WHERE file = ? ORDER BY start DESC LIMIT 1",
                row,
            ).fetchone()
            if last is not None and span.stop - last[0] <= _SMALL_SPAN:
                span = joined([Span(*last), span])
            db.execute("REPLACE INTO spans VALUES (?, ?, ?, ?, ?, ?, ?)", (*row, *span))

    def forget(self, name: bytes) -> None:
        """Drop all that is known of a file."""
        self._db.execute(
            "DELETE FROM spans WHERE file = (SELECT id FROM files WHERE name = ?)",
            (name,),
        )
        self._db.execute("DELETE FROM files WHERE name = ?", (name,))

    def _sweep(self) -> None:
        """Look for a few deleted files, so that the index shrinks with the data."""
        rows = self._db.execute(
            "SELECT id, name, path FROM files WHERE id > ? ORDER BY id LIMIT 4",
            (self._swept,),
        ).fetchall()
        self._swept = rows[-1][0] if len(rows) == 4 else 0
        for _, name, path in rows:
            if not os.path.exists(os.path.join(bytes(self._directory), path)):
                self.forget(name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise OSError(f"cannot write {self._path}: {error}") from error
            for ending in ("-wal", "-shm", ""):
                Path(f"{self._path}{ending}").unlink(missing_ok=True)
            raise OSError(f"{self._path} was damaged, and will be made anew") from error
