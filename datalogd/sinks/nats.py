"""The ``nats`` sink: a message for each record, in a JetStream stream."""

import re
from collections.abc import Mapping
from typing import Any

from nats.errors import Error as NATSError

from datalogd._util.logs import ThinnedLog, describe
from datalogd.interfaces import IReactor, IRecordSink
from datalogd.options import Options, as_list, as_string
from datalogd.sinks.remote.broker import BrokerSink, escape_level
from datalogd.sinks.remote.jetstream import NATSConnection, NATSSettings
from datalogd.sinks.remote.names import NameTemplate
from datalogd.sinks.remote.server_options import (
    Address,
    ClientTLS,
    Login,
    Scheme,
    as_address,
)
from datalogd.sinks.threaded import ThreadedSink

_SCHEMES = {"nats": Scheme(4222, secure=False), "tls": Scheme(4222, secure=True)}
_DEFAULT_SUBJECT = "datalogd.{source}.{station}.{table}"


def build_sink(reactor: IReactor, options: Mapping[str, Any]) -> IRecordSink:
    """Make the sink from its table in the configuration."""
    table = Options.of(options)
    servers = table.parsed("url", _as_servers, stand_in=())
    settings = NATSSettings(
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


def _as_subject(value: object) -> NameTemplate:
    text = as_string(value)
    # A stream that began with a wildcard would also take the server's own subjects.
    if not re.fullmatch(r"[^\s.*>${][^\s.*>{]*(\.[^\s.*>]+)*", text):
        raise ValueError(
            "must be words between dots, without spaces, * or >, and begin with "
            f'a fixed word, as in "{_DEFAULT_SUBJECT}"'
        )
    return NameTemplate(text, escape_level)


def _as_stream(value: object) -> str:
    if not re.fullmatch(r"[\w-]{1,255}", as_string(value), re.ASCII):
        raise ValueError("must be 1 to 255 letters, digits, - and _")
    return as_string(value)


class NATSSink(BrokerSink[NATSConnection]):
    """Publishes to a JetStream stream, trying the servers in turn."""

    correction_effect = (
        "Each corrected record is added to the stream again, with the same id and a "
        "higher revision, and its earlier message stays in the stream."
    )

    def __init__(self, settings: NATSSettings, log: ThinnedLog) -> None:
        super().__init__(settings.subject)
        self._settings = settings
        self._log = log
        self._servers = list(settings.servers)

    def connect(self) -> NATSConnection:
        tls = self._settings.tls.context() if self._settings.tls else None
        causes = []
        for server in list(self._servers):
            # A server that is cut off from its cluster still takes connections,
            # so the next attempt begins with another.
            self._servers.append(self._servers.pop(0))
            connection = NATSConnection(self._settings, server)
            try:
                connection.open(tls)
                risks = connection.ensure_stream()
            except (OSError, NATSError) as error:
                causes.append(f"{server}: {describe(error)}")
                connection.close()
                continue
            for risk in risks:
                self._log.warn(
                    "the JetStream stream {stream} {risk}",
                    risk,
                    stream=self._settings.stream,
                    risk=risk,
                )
            return connection
        raise ConnectionError("cannot connect to " + "; ".join(causes))
