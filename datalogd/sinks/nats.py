"""The ``nats`` sink: a message for each record, in a JetStream stream."""

import asyncio
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from nats.errors import Error as NATSError

from datalogd._util.logs import ThinnedLog, describe
from datalogd.interfaces import IReactor, IRecordSink
from datalogd.options import Options, as_list, as_string
from datalogd.sinks.remote.broker import BrokerSink, Message, escape_level
from datalogd.sinks.remote.jetstream import Connection, Settings
from datalogd.sinks.remote.settings import Address, ClientTLS, Login, Scheme, as_address
from datalogd.sinks.remote.templates import Template
from datalogd.sinks.threaded import ThreadedSink

_SCHEMES = {"nats": Scheme(4222, secure=False), "tls": Scheme(4222, secure=True)}
_DEFAULT_SUBJECT = "datalogd.{source}.{station}.{table}"


def build_sink(reactor: IReactor, options: Mapping[str, Any]) -> IRecordSink:
    """Make the sink from its table in the configuration."""
    table = Options.of(options)
    servers = table.parsed("url", _as_servers, stand_in=())
    settings = Settings(
        servers=servers,
        tls=ClientTLS.from_config(table, all(each.secure for each in servers)),
        login=Login.from_config(table),
        token=table.secret("token"),
        subject=table.parsed("subject", _as_subject, _as_subject(_DEFAULT_SUBJECT)),
        stream=table.parsed("stream", _as_stream, "DATALOGD"),
        create_stream=table.boolean("create_stream", True),
        replicas=table.integer("replicas", 3 if len(servers) > 2 else 1, low=1, high=5),
        duplicate_window=table.duration("duplicate_window", 3600.0),
    )
    if settings.login and settings.token:
        table.complain("token", "give a token or a username, not both")
    if settings.login and not settings.login.password:
        table.complain("password", "is required with a username")
    for key in ("replicas", "duplicate_window"):
        if key in table and not settings.create_stream:
            table.complain(key, "has no effect, since create_stream is false")
    table.check()
    log = ThinnedLog("datalogd.sinks", reactor)
    return ThreadedSink(reactor, NATSSink(settings, log))


def _as_servers(value: object) -> tuple[Address, ...]:
    servers = tuple(as_address(each, _SCHEMES) for each in as_list(value))
    if len({each.secure for each in servers}) != 1:
        raise ValueError("must list one server or more, all with TLS or all without")
    return servers


def _as_subject(value: object) -> Template:
    text = as_string(value)
    # A stream that began with a wildcard would also take the server's own subjects.
    if not re.fullmatch(r"[^\s.*>${][^\s.*>{]*(\.[^\s.*>]+)*", text):
        raise ValueError(
            "must be words between dots, without spaces, * or >, and begin with "
            f'a fixed word, as in "{_DEFAULT_SUBJECT}"'
        )
    return Template(text, escape_level)


def _as_stream(value: object) -> str:
    if not re.fullmatch(r"[\w-]{1,255}", as_string(value), re.ASCII):
        raise ValueError("must be 1 to 255 letters, digits, - and _")
    return as_string(value)


class NATSSink(BrokerSink):
    """Runs a `Connection` on an event loop of its own, to each server in turn."""

    def __init__(self, settings: Settings, log: ThinnedLog) -> None:
        super().__init__(settings.subject)
        self._settings = settings
        self._log = log
        self._servers = list(settings.servers)
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._connection: Connection | None = None

    def connect(self) -> None:
        tls = self._settings.tls.context() if self._settings.tls else None
        causes = []
        for server in list(self._servers):
            # A server that is cut off from its cluster still takes connections,
            # so the next attempt begins with another.
            self._servers.append(self._servers.pop(0))
            self._connection = connection = Connection(self._settings, server)
            try:
                self._runner.run(connection.open(tls))
            except (OSError, NATSError) as error:
                causes.append(f"{server}: {describe(error)}")
                self.disconnect()
                continue
            if self._settings.create_stream:
                for doubt in self._runner.run(connection.provide_stream()):
                    self._log.warn(
                        "the JetStream stream {stream} {doubt}",
                        doubt,
                        stream=self._settings.stream,
                        doubt=doubt,
                    )
            return
        raise ConnectionError("cannot connect to " + "; ".join(causes))

    def tend(self) -> bool:
        if self._connection is None:
            return False
        return self._runner.run(self._connection.tend())

    def publish(self, messages: Sequence[Message]) -> None:
        assert self._connection is not None
        self._runner.run(self._connection.publish(messages))

    def disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with self._runner as runner, suppress(Exception):
                self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
                runner.run(connection.close())
