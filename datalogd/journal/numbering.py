"""Following each stream's record numbers, to know which are missing.

An epoch is a stream's numbering from one restart to the next, and a gap is a hole
within an epoch. Numbers alone cannot tell a late record from a restart, and times
alone cannot be trusted, so each record is judged by both. Where even both do not
tell, the choice is the one that makes no false gap.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

from datalogd._util.timestamps import DAY, SECOND
from datalogd.journal.chunks import decode_clocks
from datalogd.journal.tail import CHUNKS_BY_TIME, Tail

EPOCHS_SEARCHED = 16
"""A record that is later than this many restarts closes no gap."""

# A record this much older than its successors is from a clock that was reset.
_CLOCK_RESET = 5 * 365 * DAY

_STORED_WITHIN = f"""
    SELECT number, count, utc_offset, data FROM chunks WHERE position IN (
        SELECT position FROM (
            SELECT position, number, count
            FROM {CHUNKS_BY_TIME.format(stream=":stream")} LIMIT 4096
        ) WHERE number <= :last AND number + count > :first LIMIT 64
    )
"""


@dataclass(slots=True)
class Epoch:
    """A row of ``epochs``: the lowest and highest numbers, and their times."""

    id: int
    stream: int
    first: int
    last: int
    first_time: int
    last_time: int


class _Gap(NamedTuple):
    epoch: int
    last: int
    first: int
    earliest: int
    latest: int
    position: int


def forget_epochs(db: sqlite3.Connection, ids: Iterable[int]) -> None:
    """Remove any of these epochs that has no gap and is too old to be searched."""
    db.executemany(
        f"""
        DELETE FROM epochs WHERE id = ?
        AND NOT EXISTS (SELECT 1 FROM gaps WHERE epoch = epochs.id)
        AND id != (SELECT epoch FROM streams WHERE id = epochs.stream)
        AND EXISTS (
            SELECT 1 FROM epochs AS later WHERE stream = epochs.stream
            AND id > epochs.id LIMIT 1 OFFSET {EPOCHS_SEARCHED})
        """,
        ((id,) for id in ids),
    )


class Numbering:
    """Places records that do not simply continue their stream."""

    def __init__(self, db: sqlite3.Connection, tail: Tail) -> None:
        self._db = db
        self._tail = tail

    def epoch(self, id: int) -> Epoch:
        """A settled epoch."""
        row = self._db.execute("SELECT * FROM epochs WHERE id = ?", (id,)).fetchone()
        return Epoch(*row)

    def place(
        self,
        stream: int,
        growing: Epoch | None,
        first: int,
        times: Sequence[int],
        clockless: bool,
    ) -> Epoch:
        """Account for new records numbered from `first`. Returns the growing epoch."""
        epochs = [] if growing is None else [growing, *self._other_epochs(growing)]
        done = 0
        while done < len(times):
            done += self._place_some(
                stream, epochs, first + done, times[done:], clockless
            )
        self._db.executemany(
            "REPLACE INTO epochs VALUES (?, ?, ?, ?, ?, ?)", map(astuple, epochs)
        )
        if epochs[0] is not growing:
            self._db.execute(
                "UPDATE streams SET epoch = ? WHERE id = ?", (epochs[0].id, stream)
            )
        if len(epochs) > EPOCHS_SEARCHED + 1:
            forget_epochs(self._db, [epoch.id for epoch in epochs])
        return epochs[0]

    def _other_epochs(self, growing: Epoch) -> list[Epoch]:
        rows = self._db.execute(
            "SELECT * FROM epochs WHERE stream = ? AND id != ? "
            "ORDER BY id DESC LIMIT ?",
            (growing.stream, growing.id, EPOCHS_SEARCHED),
        )
        return [Epoch(*row) for row in rows]

    def _place_some(
        self,
        stream: int,
        epochs: list[Epoch],
        number: int,
        times: Sequence[int],
        clockless: bool,
    ) -> int:
        """Place the first record, and any that plainly follow. Returns how many.

        The growing epoch is kept first in `epochs`.
        """
        time = times[0]
        gaps = [gap for epoch in epochs if (gap := self._gap_at(epoch, number))]
        if fitting := [gap for gap in gaps if gap.earliest <= time <= gap.latest]:
            times = times if len(fitting) == 1 else times[:1]
            return min([self._fill(gap, number, times) for gap in fitting])

        # The epoch that was under way at the record's time, and the one after that.
        begun = [epoch for epoch in epochs if epoch.first_time <= time]
        home = max(begun, key=lambda epoch: min(epoch.last_time, time), default=None)
        ahead = [epoch for epoch in epochs if epoch.first_time >= time]
        coming = min(ahead, key=lambda epoch: epoch.first_time, default=None)
        follows_home = home and number > home.last and time >= home.last_time

        if epochs and number == epochs[0].last + 1 and not follows_home:
            return self._extend(epochs, epochs[0], number, time)  # The clock went back.
        for epoch in epochs[1:2] if clockless else ():
            if number == epoch.last + 1 and epochs[0].last < epoch.first:
                return self._extend(epochs, epoch, number, time)  # It was no restart.
        if home and number > home.last:
            return self._extend(epochs, home, number, time)
        for gap in gaps:
            if home and gap.epoch == home.id:
                return self._fill(gap, number, times)
        if home and coming is not home and time <= home.last_time:
            return 1  # Another record with a number that is accounted for.
        if coming and number < coming.first and coming.first_time - time < _CLOCK_RESET:
            self._open_gap(coming, number, coming.first, time, coming.first_time)
            coming.first, coming.first_time = number, time
        elif not (home and time <= home.last_time):
            row = (stream, number, number, time, time)
            new = self._db.execute("INSERT INTO epochs VALUES (NULL,?,?,?,?,?)", row)
            epochs.insert(0, Epoch(new.lastrowid or 0, *row))
        return 1

    def _extend(self, epochs: list[Epoch], epoch: Epoch, number: int, time: int) -> int:
        # If time has run backwards, the missing records may be from any time so far.
        before = epoch.last_time if time >= epoch.last_time else epoch.first_time
        self._open_gap(epoch, epoch.last, number, before, epoch.last_time, time)
        epoch.last, epoch.last_time = number, time
        if time >= epochs[0].last_time:
            epochs.sort(key=lambda each: each is not epoch)
        return 1

    def _gap_at(self, epoch: Epoch, number: int) -> _Gap | None:
        if not epoch.first < number < epoch.last:
            return None
        row = self._db.execute(
            "SELECT * FROM gaps WHERE epoch = ? AND last >= ? ORDER BY last LIMIT 1",
            (epoch.id, number),
        ).fetchone()
        return _Gap(*row) if row and _Gap(*row).first <= number else None

    def _open_gap(self, epoch: Epoch, below: int, above: int, *times: int) -> None:
        """Note the numbers between two records, less any stored in their time."""
        if above - below < 2:
            return
        gap = _Gap(
            epoch.id, above - 1, below + 1, min(times), max(times), self._tail.end
        )
        for number in sorted(self._stored_within(epoch.stream, gap)):
            self._add(gap._replace(last=number - 1))
            gap = gap._replace(first=number + 1)
        self._add(gap)

    def _stored_within(self, stream: int, gap: _Gap) -> set[int]:
        self._tail.settle_stream(stream)
        chunks = self._db.execute(_STORED_WITHIN, {"stream": stream, **gap._asdict()})
        return {
            number
            for first, count, utc_offset, data in chunks
            for number, clock in enumerate(decode_clocks(data, count), first)
            if gap.first <= number <= gap.last
            and gap.earliest <= clock - (utc_offset or 0) * SECOND <= gap.latest
        }

    def _fill(self, gap: _Gap, number: int, times: Sequence[int]) -> int:
        self._db.execute("DELETE FROM gaps WHERE epoch = ? AND last = ?", gap[:2])
        fitting, earliest = 0, gap.earliest
        for time in times[: gap.last - number + 1]:
            if not earliest <= time <= gap.latest:
                break
            fitting, earliest = fitting + 1, time
        count = max(fitting, 1)
        self._add(
            gap._replace(last=number - 1, latest=times[0] if fitting else gap.latest)
        )
        self._add(gap._replace(first=number + count, earliest=earliest))
        return count

    def _add(self, gap: _Gap) -> None:
        if gap.first <= gap.last:
            self._db.execute("INSERT INTO gaps VALUES (?, ?, ?, ?, ?, ?)", gap)
