"""Serving records to a client that was written for LoggerNet's Data Export."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any
from zlib import crc32

from twisted.application.service import Service
from twisted.internet.defer import Deferred, TimeoutError
from zope.interface import implementer

from datalogd._util.cache import BoundedCache
from datalogd.interfaces import IReactor, IRecordSink, RecordsRefused
from datalogd.labels.zones import parse_zone
from datalogd.links.access import Access
from datalogd.links.endpoints import server_endpoint
from datalogd.links.listener import CannotListen, Listener
from datalogd.options import ConfigError, Options, as_string
from datalogd.protocols.ldep.decoder import RTMS, STANDARD
from datalogd.protocols.ldep.encoder import NUMBERS, Encoder, Outgoing
from datalogd.protocols.ldep.names import field_names, station_name, table_name
from datalogd.protocols.ldep.server import REISSUE_SECONDS, Server
from datalogd.records import Batch, Record, Stream, Value

PATIENCE_SECONDS = 2 * REISSUE_SECONDS + 10
"""A record that has waited this long, through two reissues, is a failed write."""

# A client would take a line break for the end of the record, and NUL for that
# of the string.
_PICTURES = str.maketrans("\0\n\r", "␀␊␍")


@dataclass(frozen=True, kw_only=True)
class LDEPSinkOptions:
    """How an `LDEPSink` behaves. The manual describes each setting."""

    listen: str = "tcp:1200:interface=127.0.0.1"
    directory: Path = Path()
    """Where the relative paths in `listen` start."""
    access: Access = field(default_factory=Access)
    format: str = RTMS
    timezone: tzinfo = UTC
    prefix_source: bool = False

    @classmethod
    def from_config(cls, reactor: IReactor, table: Options) -> "LDEPSinkOptions":
        """Read a sink's table."""

        def endpoint(value: object) -> str:
            if as_string(value).startswith(("udp:", "serial:")):
                raise ValueError("must be a port that a client connects to: tcp:1200")
            server_endpoint(reactor, as_string(value), table.directory)
            return as_string(value)

        return cls(
            listen=table.parsed("listen", endpoint, cls.listen),
            directory=table.directory,
            access=Access.from_config(table),
            format=table.choice("format", (RTMS, STANDARD), cls.format),
            timezone=table.parsed("timezone", parse_zone, cls.timezone),
            prefix_source=table.boolean("prefix_source", cls.prefix_source),
        )


@implementer(IRecordSink)
class LDEPSink(Service):
    """A record is safe when the client has acknowledged it."""

    batch_size = 1
    """LDEP has one record in flight, so the cursor can follow each one."""
    write_timeout = PATIENCE_SECONDS + 10
    """Later than our own limit, whose error says more."""

    def __init__(self, reactor: IReactor, options: LDEPSinkOptions) -> None:
        self._reactor = reactor
        self._options = options
        self.server = Server(reactor)
        endpoint = server_endpoint(reactor, options.listen, options.directory)
        self.listener = Listener(
            reactor, options.listen, endpoint, self.server, options.access
        )
        self._encoders: BoundedCache[Stream, Encoder] = BoundedCache(200_000)
        self._stations: BoundedCache[str, tuple[str, str]] = BoundedCache(100_000)

    def startService(self) -> None:
        try:
            self.listener.startService()
        except CannotListen as error:
            raise ConfigError(str(error)) from None
        super().startService()

    def stopService(self) -> Deferred[None]:
        super().stopService()
        return self.listener.stopService()

    async def write(self, batch: Batch) -> None:
        try:
            encoder = self._encoders.get(batch.stream) or self._add(batch.stream)
            records = [self._encode(encoder, record) for record in batch.records]
        except (ValueError, OverflowError) as error:
            raise RecordsRefused(str(error)) from None
        for record in records:
            delivery = self.server.deliver(record)
            try:
                await delivery.addTimeout(PATIENCE_SECONDS, self._reactor)
            except TimeoutError:
                raise ConnectionError(self._why_waiting(record)) from None

    def _why_waiting(self, record: Outgoing) -> str:
        if self.server.client is None:
            return f"no LDEP client is connected to {self._options.listen}"
        answer = record.acknowledgement.decode().strip()
        return f"the LDEP client has not acknowledged {answer}"

    def _add(self, stream: Stream) -> Encoder:
        origin = (stream.source, stream.station)
        station = station_name(*origin, self._options.prefix_source)
        owner = self._stations.get(station) or self._stations.put(station, origin)
        if owner != origin:
            # The client might drop one's records as repeats of the other's.
            raise ConfigError(
                f"the sources {owner[0]!r} and {stream.source!r} both have a station "
                f"that is served as {station}; set prefix_source = true"
            )
        labels = field_names([each.name for each in stream.fields])
        fields = [
            each._replace(name=label)
            for each, label in zip(stream.fields, labels, strict=True)
        ]
        table = table_name(stream.table)
        encoder = Encoder(self._options.format, station, table, fields)
        return self._encoders.put(stream, encoder, 4 + len(fields))

    def _encode(self, encoder: Encoder, record: Record) -> Outgoing:
        time = record.time.astimezone(self._options.timezone)
        return encoder.encode(_number(record), time, [*map(self._value, record.values)])

    def _value(self, value: Value) -> Value:
        if isinstance(value, str):
            return value.translate(_PICTURES)
        if isinstance(value, datetime):
            return value.astimezone(self._options.timezone)
        return value


def _number(record: Record) -> int:
    """A number of ten digits at most, the same each time that a record is sent."""
    if record.number is not None:
        return record.number if 0 <= record.number < 10**10 else record.number % NUMBERS
    if record.position is not None:
        return record.position % NUMBERS
    return crc32(ascii(record).encode())  # It has not come through a journal.


def build_sink(reactor: IReactor, options: Mapping[str, Any]) -> LDEPSink:
    """The `ISinkFactory` plugin's way in."""
    table = Options.of(options)
    settings = LDEPSinkOptions.from_config(reactor, table)
    table.check()
    return LDEPSink(reactor, settings)
