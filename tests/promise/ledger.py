"""What the devices sent and were told, and whether a store agrees with that."""

import time
from collections import Counter
from datetime import datetime
from threading import Lock
from typing import NamedTuple


class Reading(NamedTuple):
    """A record as its device knows it."""

    source: str
    station: str
    number: int | None
    time: datetime | None
    """None if the device sends no time."""
    values: tuple


class Row(NamedTuple):
    """A record as the journal or a sink holds it."""

    id: str
    source: str
    station: str
    number: int | None
    time: datetime
    received: datetime
    values: tuple

    @property
    def reading(self):
        taken = None if self.source == "net0" else self.time
        return Reading(self.source, self.station, self.number, taken, self.values)


class Ledger:
    """Lives in the test's process, so it outlasts whatever befalls the daemon."""

    def __init__(self):
        self._lock = Lock()
        self.sent = Counter()
        self.acknowledged = Counter()
        self.first_sent_at = {}

    def note_sent(self, readings):
        """Call this first, since a send that fails may have got through."""
        now = time.time()
        with self._lock:
            for reading in readings:
                self.sent[reading] += 1
                self.first_sent_at.setdefault(reading, now)

    def note_acknowledged(self, readings):
        with self._lock:
            self.acknowledged.update(readings)

    @property
    def resends(self):
        with self._lock:
            return self.sent.total() - len(self.sent)

    def faults(self, read_journal):
        """The rows that `read_journal` gives, and each way in which they are wrong.

        The devices may go on meanwhile.
        """
        with self._lock:
            acknowledged = self.acknowledged.copy()
        rows = read_journal()
        with self._lock:
            sent = self.sent.copy()
        held = Counter(row.reading for row in rows)
        found = [
            ("lost", reading)
            for reading, times in acknowledged.items()
            # Without a number, each acknowledgement is for a record of its own.
            if held[reading] < (times if reading.number is None else 1)
        ]
        for reading, copies in held.items():
            if reading not in sent:
                found.append(("never sent", reading))
            elif copies > (sent[reading] if reading.number is None else 1):
                found.append(("doubled", reading))
        ids = Counter(row.id for row in rows)
        return rows, found + [("shared id", id) for id in ids if ids[id] > 1]


def differences(journal, copy):
    """Each way in which a copy is not the journal, row for row and id for id."""
    wanted, held = Counter(journal), Counter(copy)
    return [("lost", row) for row in wanted - held] + [
        ("doubled" if row in wanted else "not in the journal", row)
        for row in held - wanted
    ]
