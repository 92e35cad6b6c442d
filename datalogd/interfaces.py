"""The seams of datalogd: what a sink, a plugin or a transport provides."""

from collections.abc import Awaitable, Mapping, Sequence
from datetime import datetime
from typing import Any

from twisted.internet.interfaces import (
    IProtocolFactory,
    IReactorCore,
    IReactorFDSet,
    IReactorPluggableNameResolver,
    IReactorProcess,
    IReactorSocket,
    IReactorTCP,
    IReactorThreads,
    IReactorTime,
    IReactorUDP,
)
from twisted.plugin import IPlugin
from zope.interface import Attribute, Interface

from datalogd.records import Batch, Correction, Reject

__all__ = [
    "IBulkSink",
    "ICorrectableSink",
    "IReactor",
    "IRecordSink",
    "IRejectSink",
    "ISinkFactory",
    "IWarningSink",
    "IWireFormat",
    "RecordsRefused",
    "RetryLater",
    "UnknownAnswer",
]


class RecordsRefused(Exception):
    """Raised by a sink for records that it can never take, however often asked.

    The forwarder offers the batch again in smaller parts, until it has found
    the records at fault, and keeps those as rejects. An outage, a full disk or
    a wrong password is not a refusal: raise anything else for those.
    """


class UnknownAnswer(Exception):
    """Raised by a sink when its destination said no, for a reason it does not know.

    The forwarder lets the evidence decide. A record that keeps failing while others
    go through becomes a reject. If all records fail, that is an outage.
    """


class RetryLater(Exception):
    """Raised by a sink whose destination has asked for a pause of some seconds."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


class NoRoomForStream(Exception):
    """A stream is past a limit, which trying again will not change. Others are not."""


class IReactor(
    IReactorCore,
    IReactorFDSet,
    IReactorPluggableNameResolver,
    IReactorProcess,
    IReactorSocket,
    IReactorTCP,
    IReactorThreads,
    IReactorTime,
    IReactorUDP,
):
    """The type of a whole reactor, for annotations. Twisted names only its parts.

    Nothing checks this interface at run time, so a test may pass a ``task.Clock``
    or a ``MemoryReactor`` that has the methods which the test needs.
    """


class IRecordSink(Interface):
    """Somewhere that records are safe.

    A sink that also provides ``IService`` is started before its first batch
    and stopped after its last.
    """

    def write(batch: Batch) -> Awaitable[None] | None:
        """Store a batch. Called in the reactor thread, which it must not block.

        Return, or finish the returned ``Deferred`` or coroutine, only when the
        batch would survive a crash. `RecordsRefused` refuses records for good.
        Any other error means "not stored, try again". After an error or a
        crash the same records come again, with the same ids.
        """


class IBulkSink(IRecordSink):
    """A sink that can make batches of many streams safe with one sync."""

    def write_many(batches: Sequence[Batch]) -> Awaitable[None] | None:
        """Store all the batches, under the rules of `IRecordSink.write`.

        Several may be of one stream. They come in the order stored.
        """


class ICorrectableSink(IRecordSink):
    """A sink that takes the changes that ``datalogd correct`` makes.

    Any other sink keeps the records as it first got them.
    """

    def correct(corrections: Sequence[Correction]) -> Awaitable[None] | None:
        """Replace each record of `before` with the same record of `after`.

        The rules of `IRecordSink.write` apply, so the same corrections may come
        again. The destination may hold a record in its old form, in its new form
        or not at all. It should end with the new form alone, once.

        A sink may put the work off until `finish_corrections`, as long as what it
        has noted would survive a crash.
        """

    def finish_corrections() -> Awaitable[None] | None:
        """Do any work that `correct` put off.

        This is called at the end of each run of ``datalogd correct``, and again
        until it succeeds. No record is written between `correct` and this.
        """


class IWarningSink(IRecordSink):
    """A sink that can tell of trouble which does not stop it from delivering."""

    warning: str | None = Attribute(
        "What is wrong now and the way out, or ``None``. It is logged, and shown as "
        "a problem."
    )


class IRejectSink(Interface):
    """A sink that also keeps input that could not be understood.

    A factory whose sink does not provide this writes its rejects to the log.
    """

    def reject(reject: Reject) -> Awaitable[None] | None:
        """Keep a reject, under the rules of `IRecordSink.write`."""


class ISinkFactory(IPlugin):
    """The plugin for a type of sink."""

    name: str = Attribute("The sink's ``type`` in the configuration.")

    def build_sink(reactor: IReactor, options: Mapping[str, Any]) -> IRecordSink:
        """Make a sink from its table in the configuration.

        This also runs to check a configuration, and before the daemon drops
        its privileges, so leave files, sockets and threads until later. To
        refuse the options, raise an exception whose text says why.
        """


class IWireFormat(IPlugin):
    """The plugin for a protocol."""

    name: str = Attribute("A source's ``protocol`` in the configuration.")

    def build_factory(
        reactor: IReactor, sink: IRecordSink, source: str, options: Mapping[str, Any]
    ) -> IProtocolFactory:
        """Make the factory for a source, from its name and its table.

        The factory serves every link of the source, and writes to `sink`.
        The rules of `ISinkFactory.build_sink` apply.
        """


class IHistory(Interface):
    """A sink that remembers earlier runs, which helps to judge clocks."""

    def latest(key: tuple[str, str, str]) -> tuple[int, datetime] | None:
        """The number and time that a stream has reached, if it is numbered."""

    def last_received() -> datetime | None:
        """The latest time that this host's clock has shown on a record."""


class ISerialTransport(Interface):
    """The transport of a serial port. Pausing one loses bytes."""

    def set_baud_rate(baud_rate: int) -> None:
        """Change speed at once, even if written bytes have yet to leave."""

    def gather(seconds: float) -> None:
        """Let input collect in the system for a moment, to be read in one go.

        It holds 4 KiB at least, so keep to a few milliseconds.
        """


class IDatagramTransport(Interface):
    """A transport on which each ``dataReceived`` is one whole datagram."""
