"""A link that peers open to us."""

from functools import partial
from heapq import nsmallest
from typing import Any

from OpenSSL import SSL
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import (
    IAddress,
    IListeningPort,
    IProtocol,
    IProtocolFactory,
    IStreamServerEndpoint,
)
from twisted.internet.ssl import CertificateOptions
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.python.failure import Failure

from datalogd._util.deferreds import Signal
from datalogd._util.timer import Timer
from datalogd.interfaces import IReactor
from datalogd.links.access import Access
from datalogd.links.link import Connection, Link, LinkStatus
from datalogd.links.port import CannotListen as CannotListen
from datalogd.links.port import Door
from datalogd.links.tls import GuardedConnection, why
from datalogd.links.turns import Turns

READ_SIZE = 4096
"""Bytes read from one peer before the others get a turn. Also caps unsent replies."""


class Capacity:
    """The connections that several listeners may hold between them.

    It is reckoned from the process's limit on descriptors, less a reserve for
    the journal, the sinks and the page.
    """

    def __init__(self, descriptors: int) -> None:
        reserve = max(descriptors // 8, min(descriptors // 2, 512))
        self.most = descriptors - reserve
        self.most_closing = reserve // 4
        """A connection that is closed keeps its descriptor until the next turn."""
        self.listeners: set[Listener] = set()


class Listener(Link):
    """Listens, and holds its peers to the rules of an `Access`.

    At the limit on connections, the newest is still served. A peer that has not
    finished its TLS handshake makes way for it, or else the one that has been
    silent longest, of the host with the most connections.
    """

    def __init__(
        self,
        reactor: IReactor,
        description: str,
        endpoint: IStreamServerEndpoint,
        factory: IProtocolFactory,
        access: Access | None = None,
        *,
        tls: CertificateOptions | None = None,
        capacity: Capacity | None = None,
    ) -> None:
        super().__init__(reactor, description, factory)
        self.access = access or Access()
        self.door = Door(description, endpoint, self._accept)
        self._tls = tls and TLSMemoryBIOFactory(
            tls, False, self._watched_factory, reactor
        )
        self._capacity = capacity
        self._is_opening = False
        self._outcome = Signal()
        self._error: CannotListen | None = None
        self._by_host: dict[str | None, set[Connection]] = {}
        self._turns: dict[str | None, Turns] = {}
        self._sockets: dict[Connection, Any] = {}
        self._unproven: dict[GuardedConnection, None] = {}
        self._next_out: list[tuple[Connection, float]] = []
        self._counted = 0
        self._refused = 0
        self._has_sockets = True
        self._has_started = False
        self._sweeper = Timer(reactor)

    @property
    def port(self) -> IListeningPort | None:
        """The port, while it is open."""
        port: IListeningPort | None = self.door.port
        return port

    def listen(self) -> Deferred[None]:
        """Open the endpoint, unless it is open, or fail with `CannotListen`.

        Starting the service does this too, and raises if it fails at once.
        Until the service starts, peers wait.
        """
        self._begin_opening()
        return Deferred.fromCoroutine(self.listening())

    async def listening(self) -> None:
        """Wait for the latest attempt to listen, and raise if it failed."""
        if self._is_opening:
            await self._outcome.wait()
        if self._error is not None:
            raise self._error

    def can_take_over(self, other: "Listener") -> bool:
        """Whether the other's open port would do for this listener."""
        return (
            other.port is not None
            and other.endpoint == self.endpoint
            and bool(other._tls) == bool(self._tls)
            # Such a port has its certificate built in, which may have been renewed.
            and not self.endpoint.startswith("ssl:")
        )

    def take_over(self, other: "Listener") -> None:
        """Take the other's port. Peers wait until this listener is started."""
        self.door, other.door = other.door, self.door
        self.door.admit, other.door.admit = self._accept, other._accept
        self.door.pause()

    def privilegedStartService(self) -> None:
        self._begin_opening()
        if self._error is not None:
            raise self._error

    def startService(self) -> None:
        if self._error is not None:  # It failed late, since the privileged start.
            error, self._error = self._error, None
            raise error
        self.privilegedStartService()
        super().startService()
        self._has_started = True
        self._factory.doStart()
        if self._capacity is not None:
            self._capacity.listeners.add(self)
        self.door.resume()

    def status(self) -> LinkStatus:
        return LinkStatus(
            self.endpoint,
            "listening" if self.running and self.port else "stopped",
            len(self._connections),
            self.bytes_received,
            self.last_heard,
            str(self._error) if self._error else None,
            self._refused,
        )

    def admit(self, peer: IAddress) -> Connection | None:
        if not self.running:
            return None
        host = getattr(peer, "host", None)
        if not self.access.admits(host):
            self._refuse("turned {host} away: it is not in `allow`", host)
            return None
        self._has_sockets = getattr(peer, "type", None) != "UDP"
        if not self._make_room(host):
            return None
        protocol = self._factory.buildProtocol(peer)
        return None if protocol is None else GuardedConnection(self, protocol, peer)

    def opened(self, connection: Connection) -> None:
        super().opened(connection)
        socket = connection.transport
        if isinstance(connection, GuardedConnection) and connection.is_unproven:
            self._unproven[connection] = None
            socket = socket.transport
        if hasattr(socket, "bufferSize"):
            socket.bufferSize = READ_SIZE
            turns = self._turns.setdefault(connection.host, Turns(self.reactor))
            socket.doRead = partial(turns.read, socket.doRead)
            self._sockets[connection] = socket
        self._by_host.setdefault(connection.host, set()).add(connection)
        self._counted += 1
        if not self._sweeper.pending:
            self._sweep()

    def closed(self, connection: Connection, reason: Failure) -> None:
        self._uncount(connection)
        if socket := self._sockets.pop(connection, None):
            # It refers to the socket, whose buffers would wait for a collection.
            vars(socket).pop("doRead", None)
        if isinstance(reason.value, SSL.Error) and not connection.has_spoken:
            self._refuse(
                "the TLS handshake with {host} failed: {error}",
                connection.host,
                error=why(reason.value),
            )
        super().closed(connection, reason)

    def _accept(self, peer: IAddress) -> IProtocol | None:
        connection = self.admit(peer)
        if connection is None or not self._tls:
            return connection
        return self._tls.protocol(self._tls, connection)

    def _begin_opening(self) -> None:
        if self.port is None and not self._is_opening:
            self._is_opening, self._error = True, None
            Deferred.fromCoroutine(self._open())

    async def _open(self) -> None:
        try:
            await self.door.open()
            if not self.running:
                self.door.pause()
            if self._tls and getattr(self.door.port.getHost(), "type", "") == "UDP":
                Deferred.fromCoroutine(self.door.close())
                raise CannotListen(self.endpoint, "TLS does not work over UDP")
        except CannotListen as error:
            self._error = error
            if self.running:
                self.log.warn("{error}", error=str(error))
        self._is_opening = False
        self._outcome.fire()

    def _make_room(self, host: str | None) -> bool:
        if self._counted >= self.access.max_connections:
            self._evict_one("its", self.access.max_connections)
        capacity = self._capacity
        if capacity is None or not self._has_sockets:
            return True
        sharing = [each for each in capacity.listeners if each._has_sockets]
        held = sum(len(each._connections) for each in sharing)
        if held >= capacity.most + capacity.most_closing:
            self._refuse("turned {host} away: there are no descriptors to spare", host)
            return False
        if sum(each._counted for each in sharing) >= capacity.most:
            fullest = max(sharing, key=lambda each: each._counted)
            fullest._evict_one("the process's", capacity.most)
        return True

    def _evict_one(self, whose: str, limit: int) -> None:
        chosen = self._oldest_unproven() or self._quietest()
        self._refuse(
            "at {whose} limit of {limit} connections; closed one from {host}",
            chosen.host,
            whose=whose,
            limit=limit,
        )
        self._evict(chosen)

    def _oldest_unproven(self) -> Connection | None:
        while self._unproven:
            oldest = next(iter(self._unproven))
            if oldest.is_unproven:
                return oldest
            del self._unproven[oldest]
        return None

    def _quietest(self) -> Connection:
        """A search takes milliseconds, so one does for the next hundredth to go."""
        while self._next_out:
            connection, heard = self._next_out.pop()
            crowd = self._by_host.get(connection.host, ())
            if connection in crowd and connection.last_heard == heard:
                return connection
        most = max(map(len, self._by_host.values()))
        crowds = (crowd for crowd in self._by_host.values() if len(crowd) == most)
        quietest, *others = nsmallest(
            1 + self._counted // 100,
            (connection for crowd in crowds for connection in crowd),
            key=lambda each: (each.has_spoken, each.last_heard),
        )
        # No host is to lose so many that it is far from having the most.
        others = others if most == 1 else others[: most // 2]
        self._next_out = [(each, each.last_heard) for each in reversed(others)]
        return quietest

    def _refuse(self, what: str, host: str | None, **fields: object) -> None:
        self._refused += 1
        self.log.warn(
            "{endpoint}: " + what, key=host, endpoint=self.endpoint, host=host, **fields
        )

    def _evict(self, connection: Connection) -> None:
        self._uncount(connection)
        connection.abort()

    def _uncount(self, connection: Connection) -> None:
        if isinstance(connection, GuardedConnection):
            self._unproven.pop(connection, None)
        crowd = self._by_host.get(connection.host, set())
        if connection in crowd:
            self._counted -= 1
            crowd.remove(connection)
            if not crowd:
                del self._by_host[connection.host]
                self._turns.pop(connection.host, None)

    def _sweep(self) -> None:
        """Close idle connections. One timer does for all of them."""
        timeout = self.access.idle_timeout
        if timeout is None:
            return
        oldest = self.reactor.seconds() - timeout
        for connection in list(self._connections):
            if connection.last_heard <= oldest:
                self._evict(connection)
        if self._counted:
            self._sweeper.start(min(timeout / 4, 60), self._sweep)

    async def _stop(self) -> None:
        self._sweeper.cancel()
        if self._is_opening:  # Then close it whenever it does open.
            self._outcome.wait().addCallback(
                lambda _: self.running or Deferred.fromCoroutine(self.door.close())
            )
        # First, because a UDP peer's last replies leave through the port.
        await self._close_connections()
        await self.door.close()
        if self._capacity is not None:
            self._capacity.listeners.discard(self)
        if self._has_started:
            self._has_started = False
            self._factory.doStop()
