"""Keeping what could not be understood or delivered."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from hashlib import blake2b
from typing import Any

from datalogd._util.charsets import decode_text
from datalogd._util.timestamps import format_time, from_micros
from datalogd.journal.errors import LimitReached
from datalogd.journal.limits import Limits
from datalogd.journal.selection import Selection
from datalogd.records import Reject

_PAGE = 64


@dataclass(frozen=True)
class StoredReject:
    """A reject in the journal."""

    id: int
    received: datetime
    """When it first came. The same input is kept once, however often it comes."""
    reject: Reject

    def as_json(self) -> dict[str, Any]:
        """As a JSON object. ``hex`` is the data exactly; ``text`` is for reading."""
        reject = self.reject
        return {
            "id": self.id,
            "received": format_time(self.received),
            "source": reject.source,
            "station": reject.station,
            "table": reject.table,
            "sink": reject.sink,
            "acknowledged": reject.acknowledged,
            "reason": reject.reason,
            "text": decode_text(reject.data),
            "hex": reject.data.hex(),
        }


def store_reject(
    db: sqlite3.Connection, limits: Limits, reject: Reject, now: int
) -> None:
    """Keep a reject, or raise `LimitReached` having changed nothing.

    One that a device still holds makes room by removing the oldest of its own
    kind. One that was acknowledged, or that a sink refused, is never removed.
    """
    precious = reject.acknowledged or reject.sink is not None
    origin = (reject.source, reject.station, reject.table, reject.sink)
    digest = reject_digest(origin, reject.acknowledged, reject.data)
    if db.execute("SELECT 1 FROM rejects WHERE digest = ?", (digest,)).fetchone():
        return
    while True:
        count, size = db.execute(
            "SELECT count, bytes FROM reject_totals WHERE precious = ?", (precious,)
        ).fetchone()
        if count < limits.rejects and size + len(reject.data) <= limits.reject_bytes:
            break
        if precious or len(reject.data) > limits.reject_bytes:
            raise LimitReached(
                f"the journal already holds {count} rejects of {size} bytes; save and "
                "remove them with `datalogd rejects --delete`, or raise limits.rejects "
                "and limits.reject_bytes"
            )
        db.execute(
            "DELETE FROM rejects WHERE id = "
            "(SELECT min(id) FROM rejects WHERE precious = 0)"
        )
    reason = reject.reason[:2000].encode(errors="backslashreplace").decode()
    db.execute(
        "INSERT INTO rejects VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (digest, precious, now, *origin, reject.acknowledged, reason, reject.data),
    )


def reject_digest(origin: Sequence[object], acknowledged: bool, data: bytes) -> bytes:
    """What makes two rejects the same. `origin` is source, station, table and sink."""
    text = json.dumps([*origin, acknowledged], default=repr)
    return blake2b(text.encode() + data, digest_size=16).digest()


def read_rejects(
    db: sqlite3.Connection, selection: Selection, *, newest_first: bool = False
) -> Iterator[StoredReject]:
    """The rejects of some streams, selected by the time received."""
    beyond, order = ("<", "DESC") if newest_first else (">", "ASC")
    id = 2**63 - 1 if newest_first else 0
    while rows := db.execute(
        "SELECT id, received, source, station, table_name, sink, acknowledged, reason, "
        f"data FROM rejects WHERE id {beyond} :id AND {selection.rejects_sql()} "
        f"AND received BETWEEN :earliest AND :latest ORDER BY id {order} LIMIT {_PAGE}",
        {**selection.parameters(), "id": id},
    ).fetchall():
        for id, received, source, station, table, sink, acked, reason, data in rows:
            reject = Reject(
                source=source,
                station=station,
                table=table,
                sink=sink,
                acknowledged=bool(acked),
                reason=reason,
                data=data,
            )
            yield StoredReject(id, from_micros(received), reject)


def delete_rejects(db: sqlite3.Connection, ids: list[int]) -> None:
    """Remove rejects that a person has dealt with."""
    db.executemany("DELETE FROM rejects WHERE id = ?", ((id,) for id in ids))
