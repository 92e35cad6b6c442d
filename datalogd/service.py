"""Putting a collector together from its configuration."""

from collections.abc import Callable, Iterable
from typing import Any

from twisted.application.service import IService, MultiService, Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.interfaces import IProtocolFactory
from twisted.logger import Logger

from datalogd.awaiting import wait_for
from datalogd.config import Config
from datalogd.journal import Journal, Limits
from datalogd.labels import Labeller, labels_from_config
from datalogd.links.access import Access, duration_or_off
from datalogd.links.connector import Connector
from datalogd.links.endpoints import client_endpoint, server_endpoint
from datalogd.links.link import Link
from datalogd.links.listener import Listener
from datalogd.logs import describe
from datalogd.options import ConfigError, Options, as_string, suggestion
from datalogd.plugins import Plugins
from datalogd.protocols import RecordFactory, Zones
from datalogd.sinks.forwarder import Forwarder, Forwarding

DRAIN_SECONDS = 2.0

_log = Logger(namespace="datalogd")


class Source(MultiService):
    """One factory, and its links."""

    def __init__(
        self, reactor: Any, name: str, protocol: str, factory: IProtocolFactory
    ) -> None:
        super().__init__()
        self.name = name
        self.protocol = protocol
        self.factory = factory
        self._reactor = reactor

    @property
    def links(self) -> list[Link]:
        """Its links."""
        return list(self)

    def stopService(self) -> Deferred[None]:
        """Close the links, and then store what the factory still holds."""
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        await super().stopService()
        if isinstance(self.factory, RecordFactory):
            await wait_for(self._reactor, DRAIN_SECONDS, self.factory.drain())


class Collector(Service):
    """The daemon: sources that write to a journal, and sinks that follow it.

    Making one checks the whole configuration, and opens nothing.
    """

    def __init__(self, reactor: Any, config: Config) -> None:
        self.reactor = reactor
        self.config = config
        options = config.options
        limits = Limits.from_config(options.table("limits"))
        self.journal = Journal(config.data, limits=limits, reactor=reactor)
        plugins = Plugins.discover()
        self.sources = {
            name: source
            for name, table in options.tables("sources").items()
            if (source := _build_source(self.journal, plugins, name, table))
        }
        self.forwarders = {
            name: forwarder
            for name, table in options.tables("sinks").items()
            if (forwarder := _build_forwarder(self.journal, plugins, name, table))
        }
        _check_sink_sources(options)
        self.reload_error: str | None = None
        """Why the latest reload changed nothing, if it did not."""
        self.retention_problem: str | None = None
        """Why retention cannot remove what it should, while that is so."""
        self.web = _build_web(self, options)
        options.table("limits").complain_of_unknown_keys()
        options.complain_of_unknown_keys()
        if problems := options.problems():
            raise ConfigError(*problems)

    def privilegedStartService(self) -> None:
        for source in self.sources.values():
            source.privilegedStartService()
        if self.web is not None:
            self.web.privilegedStartService()

    def startService(self) -> None:
        super().startService()
        self.journal.startService()
        for service in (*self.forwarders.values(), *self.sources.values(), self.web):
            if service is not None:
                service.startService()
        _log.info("storing records in {directory}", directory=self.journal.directory)

    def stopService(self) -> Deferred[None]:
        """Finish pending commits and acknowledgements, then close everything."""
        super().stopService()
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        web = [self.web] if self.web else []
        await _stop_all([*self.sources.values(), *self.forwarders.values(), *web])
        await self.journal.stopService()


async def _stop_all(services: Iterable[IService]) -> None:
    stopping = [maybeDeferred(service.stopService) for service in services]
    for each in stopping:
        each.addErrback(lambda failure: _log.failure("while stopping", failure))
    await DeferredList(stopping)


def _build_web(collector: Collector, options: Options) -> IService | None:
    options.allow("web")
    if options.get("web") is False:
        return None
    from datalogd.web import build_web

    return build_web(collector.reactor, collector, options)


def _build_source(
    journal: Journal, plugins: Plugins, name: str, table: Options
) -> Source | None:
    reactor = journal.reactor
    plugin = table.parsed("protocol", lambda value: plugins.format(as_string(value)))
    access = Access.from_config(table)
    listen, connect = table.strings("listen", ()), table.strings("connect", ())
    if not ("listen" in table or "connect" in table) or [] in (
        table.get("listen"),
        table.get("connect"),
    ):
        table.complain(None, 'needs `listen` or `connect`, as in listen = "tcp:1594"')
    silence = table.parsed("silence", duration_or_off, None)
    Zones.from_config(table)  # So that it is checked even if the format ignores it.
    labels = labels_from_config(table)
    sink = Labeller(journal, labels) if labels else journal
    factory: Any = None
    if plugin is not None:
        factory = _built(
            table, lambda: plugin.build_factory(reactor, sink, name, table)
        )
    if "silence" not in table:
        silence = getattr(factory, "silence", RecordFactory.silence)
    source = Source(reactor, name, str(table.get("protocol")), factory)
    for key, description in [
        *(("listen", each) for each in listen),
        *(("connect", each) for each in connect),
    ]:
        try:
            # A serial port is opened the same way, whoever speaks first.
            if key == "connect" or description.startswith("serial:"):
                client = client_endpoint(reactor, description, table.directory)
                link: Link = Connector(reactor, description, client, factory, silence)
            else:
                server = server_endpoint(reactor, description, table.directory)
                link = Listener(reactor, description, server, factory, access)
        except ValueError as error:
            table.complain(key, f"{description}: {error}")
        else:
            link.setServiceParent(source)
    return source if factory else None


def _build_forwarder(
    journal: Journal, plugins: Plugins, name: str, table: Options
) -> Forwarder | None:
    plugin = table.parsed("type", lambda value: plugins.sink(as_string(value)))
    forwarding = Forwarding.from_config(table)
    if plugin is None:
        return None
    sink = _built(table, lambda: plugin.build_sink(journal.reactor, table))
    if not callable(getattr(sink, "write", None)):
        if not table.problems():
            table.complain("type", "the plugin's build_sink did not return a sink")
        return None
    return Forwarder(journal, name, sink, forwarding, table.secrets())


def _built(table: Options, build: Callable[[], Any]) -> Any:
    """What a plugin builds; or ``None``, with the reason noted in its table."""
    try:
        return build()
    except ConfigError as error:
        noted = table.problems()
        for problem in error.problems:
            if problem not in noted:
                table.complain(None, problem)
    except KeyError as error:
        table.complain(None, f"needs the key {describe(error)}")
    except Exception as error:
        table.complain(None, describe(error))
    return None


def _check_sink_sources(options: Options) -> None:
    """A misspelt source would let a sink's cursor pass its records by."""
    known = options.table("sources")
    for table in options.tables("sinks").values():
        for name in table.strings("sources", ()):
            if name not in known:
                table.complain(
                    "sources", f"there is no source {name!r}{suggestion(name, known)}"
                )
