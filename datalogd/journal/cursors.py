"""How far each sink has got."""

import sqlite3
from typing import NamedTuple

from datalogd.journal.tail import END


class Cursor(NamedTuple):
    """A row of ``cursors``."""

    sink: str
    position: int
    """Of the next record to deliver."""
    generation: int
    """Changes with each replay, so that a delivery under way cannot undo it."""
    replay_until: int
    replay_since: int | None
    """Before the position `replay_until`, skip records of an earlier time."""


def read_cursors(db: sqlite3.Connection) -> dict[str, Cursor]:
    """The cursor of every sink that has been configured."""
    return {row[0]: Cursor(*row) for row in db.execute("SELECT * FROM cursors")}


def add_cursor(db: sqlite3.Connection, sink: str, at_end: bool) -> None:
    """Start a sink at the oldest record or after the newest, unless it is known."""
    position = db.execute(END).fetchone()[0] if at_end else 1
    db.execute(
        "INSERT OR IGNORE INTO cursors (sink, position) VALUES (?, ?)", (sink, position)
    )


def advance(db: sqlite3.Connection, cursor: Cursor, position: int) -> None:
    """Move a cursor on, unless a replay has moved it since it was read."""
    db.execute(
        "UPDATE cursors SET position = ? WHERE sink = ? AND generation = ?",
        (position, cursor.sink, cursor.generation),
    )


def rewind(db: sqlite3.Connection, cursor: Cursor, position: int, since: int) -> None:
    """Deliver again the records from `position` whose time is `since` or later.

    Whatever the sink was still owed, it is owed afterwards too.
    """
    if cursor.position < cursor.replay_until and cursor.replay_since is not None:
        since = min(since, cursor.replay_since)
    db.execute(
        "UPDATE cursors SET generation = generation + 1, replay_since = :since, "
        "replay_until = max(replay_until, position), "
        "position = min(position, :position) WHERE sink = :sink",
        {"sink": cursor.sink, "position": position, "since": since},
    )


def remove_cursor(db: sqlite3.Connection, sink: str) -> None:
    """Forget a sink."""
    db.execute("DELETE FROM cursors WHERE sink = ?", (sink,))
