"""A link that peers open to us."""

import errno
from typing import Any

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.interfaces import (
    IAddress,
    IDelayedCall,
    IListeningPort,
    IProtocolFactory,
    IStreamServerEndpoint,
)
from twisted.python.failure import Failure

from datalogd.links.access import Access
from datalogd.links.link import Connection, Link, LinkStatus
from datalogd.logs import describe

READ_SIZE = 4096
"""Bytes read from one peer before the others get a turn. Also caps unsent replies."""

_HINTS = {
    errno.EADDRINUSE: "the address is already in use; stop the program that has it, "
    "or choose another port",
    errno.EACCES: "permission denied; ports below 1024 need privileges",
    errno.EADDRNOTAVAIL: "this machine has no such address",
}


class CannotListen(Exception):
    """An endpoint could not be opened."""


class Listener(Link):
    """Listens, and holds its peers to the rules of an `Access`.

    At the limit on connections, the newest is still served. The host with the
    most connections loses the one that has been silent longest.
    """

    def __init__(
        self,
        reactor: Any,
        description: str,
        endpoint: IStreamServerEndpoint,
        factory: IProtocolFactory,
        access: Access | None = None,
    ) -> None:
        super().__init__(reactor, description, factory)
        self.access = access or Access()
        self.port: IListeningPort | None = None
        self._endpoint = endpoint
        self._listening: Deferred[None] | None = None
        self._by_host: dict[str | None, set[Connection]] = {}
        self._counted = 0
        self._refused = 0
        self._sweeper: IDelayedCall | None = None

    def listen(self) -> Deferred[None]:
        """Open the endpoint, or fail with `CannotListen`.

        Starting the service does this too, and raises if it fails at once.
        """
        self._listening = self._endpoint.listen(self._watched_factory).addCallbacks(
            self._bound, self._not_bound
        )
        return self._listening

    def privilegedStartService(self) -> None:
        if self._listening is None:
            failures: list[Failure] = []
            listening = self.listen().addErrback(failures.append)
            for failure in failures:
                self._listening = None
                failure.raiseException()
            listening.addCallback(lambda _: self._log_late(failures))

    def startService(self) -> None:
        self.privilegedStartService()
        super().startService()
        self._factory.doStart()

    def status(self) -> LinkStatus:
        return LinkStatus(
            self.endpoint,
            "listening" if self.running and self.port else "stopped",
            len(self._connections),
            self.bytes_received,
            self.last_heard,
            None,
            self._refused,
        )

    def admit(self, peer: IAddress) -> Connection | None:
        host = getattr(peer, "host", None)
        if not self.access.admits(host):
            self._refuse("turned {host} away: it is not in `allow`", host)
            return None
        if self._counted >= self.access.max_connections:
            crowd = max(self._by_host.values(), key=len)
            quietest = min(crowd, key=lambda each: (each.has_spoken, each.last_heard))
            self._refuse(
                "at its limit of {limit} connections; closed one from {host}",
                quietest.host,
            )
            self._evict(quietest)
        return super().admit(peer)

    def opened(self, connection: Connection) -> None:
        super().opened(connection)
        if hasattr(connection.transport, "bufferSize"):
            connection.transport.bufferSize = READ_SIZE
        self._by_host.setdefault(connection.host, set()).add(connection)
        self._counted += 1
        if self._sweeper is None:
            self._sweep()

    def closed(self, connection: Connection, reason: Failure) -> None:
        self._uncount(connection)
        super().closed(connection, reason)

    def _bound(self, port: IListeningPort) -> None:
        self.port = port

    def _not_bound(self, failure: Failure) -> None:
        cause: Any = getattr(failure.value, "socketError", failure.value)
        reason = _HINTS.get(getattr(cause, "errno", 0)) or describe(cause)
        raise CannotListen(f"cannot listen on {self.endpoint}: {reason}")

    def _log_late(self, failures: list[Failure]) -> None:
        for failure in failures:
            self.log.warn("{error}", error=failure.getErrorMessage())

    def _refuse(self, what: str, host: str | None) -> None:
        self._refused += 1
        self.log.warn(
            "{endpoint}: " + what,
            key=host,
            endpoint=self.endpoint,
            host=host,
            limit=self.access.max_connections,
        )

    def _evict(self, connection: Connection) -> None:
        self._uncount(connection)
        connection.abort()

    def _uncount(self, connection: Connection) -> None:
        crowd = self._by_host.get(connection.host, set())
        if connection in crowd:
            self._counted -= 1
            crowd.remove(connection)
            if not crowd:
                del self._by_host[connection.host]

    def _sweep(self) -> None:
        """Close idle connections. One timer does for all of them."""
        self._sweeper = None
        timeout = self.access.idle_timeout
        if timeout is None:
            return
        oldest = self.reactor.seconds() - timeout
        for connection in list(self._connections):
            if connection.last_heard <= oldest:
                self._evict(connection)
        if self._counted:
            self._sweeper = self.reactor.callLater(min(timeout / 4, 60), self._sweep)

    async def _stop(self) -> None:
        if self._sweeper is not None:
            self._sweeper.cancel()
            self._sweeper = None
        # First, because a UDP peer's last replies leave through the port.
        await self._close_connections()
        port, self.port, self._listening = self.port, None, None
        if port is not None:
            await maybeDeferred(port.stopListening)
            self._factory.doStop()
