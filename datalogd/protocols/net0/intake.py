"""Storing records in the order received, whether or not they are acknowledged."""

from twisted.internet.defer import Deferred, succeed
from twisted.python.failure import Failure

from datalogd.awaiting import Signal
from datalogd.protocols.factory import RecordFactory
from datalogd.protocols.spool import Spool
from datalogd.records import Batch, Record, Stream

MOST_HELD = 20_000
"""Records that may be on their way to the sink, and as many again in the spool."""


class Intake:
    """Hands a source's records to its sink.

    One stream may mix records that are acknowledged with records that cannot be
    sent again. In a `Spool` the second kind would be overtaken by the first, so
    they go there only when storage fails or falls behind.
    """

    def __init__(self, factory: RecordFactory) -> None:
        self._factory = factory
        self._spool = Spool(factory, MOST_HELD)
        self._gathered: dict[tuple[str, ...], tuple[Stream, list[Record]]] = {}
        self._idle = Signal()
        self.writing = 0
        """Records from `add` that the sink has yet to answer for."""

    def store(self, stream: Stream, record: Record) -> Deferred[None]:
        """Try once to store a record that its station can send again."""
        if stream.key in self._gathered:
            self._write(*self._gathered.pop(stream.key))
        return self._factory.store(Batch(stream, [record]))

    def add(self, stream: Stream, record: Record) -> None:
        """Take a record that will not come again. Call `flush` soon after."""
        self._gathered.setdefault(stream.key, (stream, []))[1].append(record)

    def flush(self) -> None:
        """Write what has been added."""
        gathered, self._gathered = self._gathered, {}
        for stream, records in gathered.values():
            self._write(stream, records)

    def idle(self) -> Deferred[None]:
        """Fire when `writing` is zero."""
        return self._idle.wait() if self.writing else succeed(None)

    def drain(self) -> Deferred[None]:
        """Fire when every record has been stored, or counted as dropped."""
        self.flush()
        return self.idle().addCallback(lambda _: self._spool.drain())

    def _write(self, stream: Stream, records: list[Record]) -> None:
        if self._spool or self.writing + len(records) > MOST_HELD:
            self._hold(stream, records)
            return
        self.writing += len(records)
        stored = self._factory.store(Batch(stream, records))
        stored.addBoth(self._written, stream, records)

    def _written(self, outcome: object, stream: Stream, records: list[Record]) -> None:
        self.writing -= len(records)
        if isinstance(outcome, Failure):
            self._factory.store_failed(outcome)
            self._hold(stream, records)
        if not self.writing:
            self._idle.fire()

    def _hold(self, stream: Stream, records: list[Record]) -> None:
        for record in records:
            self._spool.add(stream, record)
