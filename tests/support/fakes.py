"""Stand-ins for a sink, a serial port and the passing of time."""

from datetime import UTC, datetime

from twisted.internet.defer import Deferred, fail, succeed
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.logger import formatEvent, globalLogPublisher
from twisted.python.failure import Failure
from zope.interface import implementer

from datalogd.interfaces import (
    IDatagramTransport,
    IRecordSink,
    IRejectSink,
    ISerialTransport,
)

NOW = datetime(2026, 1, 5, 9, 30, tzinfo=UTC)


def clock_at(time=NOW):
    clock = Clock()
    clock.advance(time.timestamp())
    return clock


@implementer(IRecordSink, IRejectSink)
class MemorySink:
    """Stores at once, unless it is told to `hold` writes or to fail with `error`."""

    def __init__(self):
        self.batches = []
        self.rejects = []
        self.hold = False
        self.error = None
        self.held = []

    @property
    def records(self):
        return [record for batch in self.batches for record in batch.records]

    def write(self, batch):
        return self._keep(self.batches, batch)

    def reject(self, reject):
        return self._keep(self.rejects, reject)

    def release(self):
        """Finish the writes that have been held."""
        held, self.held = self.held, []
        for each in held:
            each.callback(None)

    def _keep(self, kept, item):
        if self.error is not None:
            return fail(self.error)
        done = Deferred() if self.hold else succeed(None)
        if self.hold:
            self.held.append(done)
        return done.addCallback(lambda _: kept.append(item))


class FakeTransport(StringTransport):
    """Tells its protocol when it is closed, as a real transport does."""

    protocol = None

    def take(self):
        """What has been written since the last call."""
        written = self.value()
        self.clear()
        return written

    def loseConnection(self):
        if self.connected:
            self.connected = False
            self.disconnecting = True
            self.protocol.connectionLost(Failure(ConnectionDone()))


@implementer(ISerialTransport)
class FakeSerialTransport(FakeTransport):
    baud_rate = None

    def set_baud_rate(self, baud_rate):
        self.baud_rate = baud_rate

    def gather(self, seconds):
        """A test decides for itself what each read brings."""

    def pauseProducing(self):
        raise AssertionError("pausing a serial port loses bytes")


@implementer(IDatagramTransport)
class FakeDatagramTransport(FakeTransport):
    pass


def connect(factory, transport=None):
    """A protocol of the factory, on a fake transport."""
    transport = transport or FakeTransport()
    transport.protocol = factory.buildProtocol(transport.getPeer())
    transport.protocol.makeConnection(transport)
    return transport.protocol, transport


@implementer(IStreamClientEndpoint)
class FakeSerialEndpoint:
    """A serial port that can be unplugged. `transport` is its latest opening."""

    def __init__(self, plugged_in=True):
        self.plugged_in = plugged_in
        self.attempts = 0
        self.transport = None

    def connect(self, factory):
        self.attempts += 1
        if not self.plugged_in:
            return fail(OSError("no such device"))
        protocol, self.transport = connect(factory, FakeSerialTransport())
        return succeed(protocol)

    def receive(self, data):
        self.transport.protocol.dataReceived(data)

    def unplug(self):
        self.plugged_in = False
        self.transport.loseConnection()


def splits(data):
    """The data whole, cut in two at every position, and byte by byte."""
    yield [data]
    for position in range(1, len(data)):
        yield [data[:position], data[position:]]
    yield [data[index : index + 1] for index in range(len(data))]


def capture_log(case):
    """A list that fills with the text of datalogd's log events during a test."""
    lines = []

    def observe(event):
        if str(event.get("log_namespace")).startswith("datalogd"):
            lines.append(formatEvent(event))

    globalLogPublisher.addObserver(observe)
    case.addCleanup(globalLogPublisher.removeObserver, observe)
    return lines
