"""How old records are, on a host whose clock may have been wrong.

A clock that jumps forward, or that is put right after a boot in the past, makes
every record look old at once. But it leaves a silence among the times received,
which time that has really passed does not. So an age is added up from one chunk
to the next, and no one silence counts for much.
"""

import sqlite3
from typing import NamedTuple

from datalogd.journal.database import transaction
from datalogd.journal.tail import END

SILENCES = 10
"""One silence counts for this fraction of the age at most."""


class _Stamp(NamedTuple):
    position: int
    end: int
    received: int


def aged_before(db: sqlite3.Connection, now: int, age: int) -> int:
    """The position before which all records are `age` microseconds old, or 0.

    It reads only a few chunks: a stretch is halved until it is short in time.
    """
    with transaction(db):
        (end,) = db.execute(END).fetchone()
        (start,) = db.execute("SELECT min(position) FROM chunks").fetchone()
        if start is None:
            return 0
        longest = age // SILENCES
        later, earlier = _Stamp(end, end, now), [_stamp_at(db, start)]
        while earlier:
            stamp = earlier[-1]
            passed = later.received - stamp.received
            is_plain = 0 <= passed <= longest and passed < age
            if not is_plain and stamp.end < later.position:
                middle = _stamp_at(db, (stamp.end + later.position) // 2)
                if middle != stamp:  # Or records are missing, in a damaged journal.
                    earlier.append(middle)
                    continue
            age -= min(max(passed, 0), longest)
            if age <= 0:
                return stamp.end
            later = earlier.pop()
    return 0


def _stamp_at(db: sqlite3.Connection, position: int) -> _Stamp:
    return _Stamp._make(
        db.execute(
            "SELECT position, position + count, received FROM chunks "
            "WHERE position <= ? ORDER BY position DESC LIMIT 1",
            (position,),
        ).fetchone()
    )
