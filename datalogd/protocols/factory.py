"""What the protocols share across the links of one source."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from typing import Any, TypeVar

from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IReactorTime
from twisted.internet.protocol import ClientFactory
from twisted.python.failure import Failure

from datalogd._util.deferreds import attempt
from datalogd._util.logs import ThinnedLog, describe
from datalogd._util.reactors import global_reactor
from datalogd._util.timestamps import from_micros, to_micros
from datalogd.interfaces import IHistory, IRecordSink, IRejectSink
from datalogd.labels.zones import LocalTimes, Zones
from datalogd.links.fairness.buffers import BufferLimit
from datalogd.options import Options
from datalogd.records import Batch, Field, Reject, Stream

F = TypeVar("F")

# No host that runs this code can rightly show an earlier time.
_BUILT = datetime(2026, 1, 1, tzinfo=UTC)


class RecordFactory(ClientFactory):
    """A factory whose protocols hand records to a sink.

    It serves listening and connecting endpoints alike.
    """

    noisy = False
    protocol: Any

    protocol_name = ""
    """Goes into every stream, and is the default name of the source."""

    silence: float = 3600
    """Seconds of silence after which the daemon reopens a link, by default."""

    most_links: int | None = None
    """The default of ``max_connections``, if even an idle link takes work."""

    def __init__(
        self,
        sink: IRecordSink,
        *,
        source: str | None = None,
        zones: Zones | None = None,
        reactor: IReactorTime | None = None,
    ) -> None:
        self.reactor = reactor = reactor or global_reactor()
        self.sink = sink
        self.source = self.protocol_name if source is None else source
        self.zones = zones or Zones()
        self.local_times = LocalTimes(self.zones, self.now_micros, self._recall)
        self.log = ThinnedLog(f"datalogd.{self.protocol_name}", reactor)
        self.counters: Counter[str] = Counter()
        """Events worth watching, such as ``dropped_records``, by fixed names."""
        self.buffers = BufferLimit(self.source, self.counters, self.log)
        self.problem: str | None = None
        """What is wrong with this source right now, in words for a person."""
        self._history = IHistory(sink, None)

    def now_micros(self) -> int:
        """This host's time, in microseconds since 1970."""
        micros: int = round(self.reactor.seconds() * 1_000_000)
        return micros

    def now(self) -> datetime:
        """This host's time."""
        return from_micros(self.now_micros())

    def trusted_now(self) -> datetime | None:
        """This host's time, unless it is plainly wrong. Set devices only by this."""
        now = self.now()
        seen = self._history.last_received() if self._history else None
        latest = max(_BUILT, seen or _BUILT)
        if (latest - now).total_seconds() <= 1:
            return now
        self.log.warn(
            "{source}: not setting any device's clock, because this host's clock "
            "shows {now}, and it has been {latest} already",
            source=self.source,
            now=now,
            latest=latest,
        )
        return None

    def stream(self, station: str, table: str, fields: Iterable[Field]) -> Stream:
        """A stream of this source."""
        return Stream(self.source, station, table, tuple(fields), self.protocol_name)

    def store(self, batch: Batch) -> Deferred[None]:
        """Fire when the batch is safe, and so may be acknowledged.

        Pass a failure to `store_failed`.
        """
        return attempt(self.sink.write, batch)

    def store_failed(self, failure: Failure) -> None:
        """Count and log a write that failed."""
        self.counters["failed_writes"] += 1
        self.log.warn(
            "{source}: cannot store records: {error}",
            source=self.source,
            error=describe(failure.value or Exception()),
        )

    def reject(
        self,
        data: bytes,
        reason: str,
        *,
        station: str | None = None,
        table: str | None = None,
        acknowledged: bool = False,
    ) -> Deferred[None]:
        """Fire when input that could not be understood has been kept.

        Pass a failure to `store_failed`.
        """
        self.counters["rejects"] += 1
        keeper = IRejectSink(self.sink, None)
        message = (
            "{source}: rejected input from station {station!r}: {reason}: {data!r}"
        )
        fields: dict[str, Any] = {"source": self.source, "station": station}
        fields["reason"] = describe(Exception(reason))
        if keeper is None and acknowledged:  # The log has the only copy.
            self.log.unthinned.warn(message, data=data, **fields)
        else:
            self.log.warn(message, key=(station, table), data=data[:200], **fields)
        if keeper is None:
            return succeed(None)
        return attempt(
            keeper.reject,
            Reject(
                source=self.source,
                station=station,
                table=table,
                reason=reason,
                data=data,
                acknowledged=acknowledged,
            ),
        )

    def drain(self) -> Deferred[None]:
        """Fire when no records are left in memory. Call it after closing the links."""
        return succeed(None)

    def _recall(self, station: str, table: str) -> tuple[int, int] | None:
        latest = self._history and self._history.latest((self.source, station, table))
        return (latest[0], to_micros(latest[1])) if latest else None


def factory_builder(
    factory: Callable[..., F], read_options: Callable[[Options], object]
) -> Callable[[Any, IRecordSink, str, Mapping[str, Any]], F]:
    """The ``build_factory`` of a built-in format's `IWireFormat` plugin."""

    def build_factory(
        reactor: IReactorTime,
        sink: IRecordSink,
        source: str,
        options: Mapping[str, Any],
    ) -> F:
        table = Options.of(options)
        settings, zones = read_options(table), Zones.from_config(table)
        table.check()
        return factory(sink, settings, source=source, zones=zones, reactor=reactor)

    return build_factory
