"""Holding records that their device cannot send again."""

from collections import deque
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from twisted.internet.defer import Deferred, DeferredList, succeed
from twisted.internet.interfaces import IDelayedCall

from datalogd.awaiting import Signal
from datalogd.interfaces import RecordsRefused
from datalogd.logs import describe
from datalogd.protocols.factory import RecordFactory
from datalogd.records import Batch, Record, Stream

GATHER_SECONDS = 0.05
RETRY_SECONDS = 1.0
MOST_RECORDS_A_ROUND = 5000


class Spool:
    """Gathers records for a moment, then stores them, trying until that works.

    While storage is down it holds up to `limit` records, and drops the newest
    after that. It counts each one in the factory's ``dropped_records``.
    """

    def __init__(self, factory: RecordFactory, limit: int = 60_000) -> None:
        self._factory = factory
        self._limit = limit
        self._waiting: deque[tuple[Stream, Record]] = deque()
        self._writing = 0
        self._draining = False
        self._timer: IDelayedCall | None = None
        self._emptied = Signal()

    def __len__(self) -> int:
        return len(self._waiting) + self._writing

    def add(self, stream: Stream, record: Record) -> None:
        """Take a record. Give it a time received, since it may wait here."""
        if len(self._waiting) + self._writing >= self._limit:
            self._drop(1, "storage has not kept up and the buffer is full")
            return
        self._waiting.append((stream, record))
        if self._timer is None and not self._writing:
            self._timer = self._factory.reactor.callLater(GATHER_SECONDS, self._write)

    def drain(self) -> Deferred[None]:
        """Try once more to store everything, and fire when that has ended."""
        if not self:
            return succeed(None)
        self._draining = True
        emptied = self._emptied.wait()
        if self._timer is not None:
            self._timer.cancel()
            self._write()
        return emptied

    def _write(self) -> None:
        self._timer = None
        self._writing = min(len(self._waiting), MOST_RECORDS_A_ROUND)
        batches = list(
            _batches([self._waiting.popleft() for _ in range(self._writing)])
        )
        writes = [self._factory.store(batch) for batch in batches]
        DeferredList(writes, consumeErrors=True).addCallback(self._written, batches)

    def _written(self, results: list[tuple[bool, Any]], batches: list[Batch]) -> None:
        self._writing = 0
        again: list[tuple[Stream, Record]] = []
        for batch, (stored, failure) in zip(batches, results, strict=True):
            if stored:
                continue
            self._factory.store_failed(failure)
            if self._draining or failure.check(RecordsRefused):
                self._drop(len(batch.records), describe(failure.value))
            else:
                again += [(batch.stream, record) for record in batch.records]
        self._waiting.extendleft(reversed(again))
        if not self._waiting:
            self._draining = False
            self._emptied.fire()
            return
        behind = self._draining or len(self._waiting) >= MOST_RECORDS_A_ROUND
        delay = RETRY_SECONDS if again else 0 if behind else GATHER_SECONDS
        self._timer = self._factory.reactor.callLater(delay, self._write)

    def _drop(self, count: int, reason: str) -> None:
        self._factory.counters["dropped_records"] += count
        self._factory.log.warn(
            "{source}: dropping records, {total} so far: {reason}",
            source=self._factory.source,
            total=self._factory.counters["dropped_records"],
            reason=reason,
        )


def _batches(items: list[tuple[Stream, Record]]) -> Iterator[Batch]:
    """As few batches as will keep the order within each stream."""
    items.sort(key=lambda item: item[0].key)
    for stream, run in groupby(items, key=lambda item: item[0]):
        yield Batch(stream, (record for _, record in run))
