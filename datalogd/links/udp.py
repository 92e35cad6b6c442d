"""The ``udp:`` endpoints, on which each peer looks like a connection."""

import socket
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from twisted.internet import error
from twisted.internet.abstract import isIPv6Address
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.defer import Deferred, execute
from twisted.internet.interfaces import (
    IAddress,
    IListeningPort,
    IProtocol,
    IProtocolFactory,
    IStreamClientEndpoint,
    IStreamServerEndpoint,
    ITransport,
)
from twisted.internet.protocol import DatagramProtocol
from twisted.python.failure import Failure
from zope.interface import implementer

from datalogd.interfaces import IDatagramTransport, IReactor

MOST_PEERS = 16_384
"""On one port. The peer that has been silent longest makes way for a new one."""

_LARGEST_DATAGRAM = 65_535
_READ_PER_TURN = 16_384
_DATAGRAMS_PER_TURN = 256
_SOCKET_BUFFER = 4 * 2**20

Peer = tuple[str, int]


@implementer(IStreamServerEndpoint)
@dataclass(frozen=True)
class UDPServerEndpoint:
    """Listens on a UDP port, and builds a protocol for each peer."""

    reactor: IReactor
    port: int
    interface: str = ""

    def listen(self, protocolFactory: IProtocolFactory) -> Deferred[IListeningPort]:
        return execute(
            _bind, self.reactor, self.port, self.interface, _Server(protocolFactory)
        )


@implementer(IStreamServerEndpoint)
@dataclass(frozen=True)
class AdoptedUDPEndpoint:
    """Like `UDPServerEndpoint`, on a socket that is already bound."""

    reactor: IReactor
    descriptor: int
    family: socket.AddressFamily

    def listen(self, protocolFactory: IProtocolFactory) -> Deferred[IListeningPort]:
        return execute(
            self.reactor.adoptDatagramPort,
            self.descriptor,
            self.family,
            _Server(protocolFactory),
            _LARGEST_DATAGRAM,
        )


@implementer(IStreamClientEndpoint)
@dataclass(frozen=True)
class UDPClientEndpoint:
    """Exchanges datagrams with one peer."""

    reactor: IReactor
    host: str
    port: int

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        return Deferred.fromCoroutine(self._connect(protocolFactory))

    async def _connect(self, factory: IProtocolFactory) -> IProtocol:
        host = self.host
        if not isIPv6Address(host):
            host = await self.reactor.resolve(host)
        peer = (host, self.port)
        protocol = factory.buildProtocol(_address(peer))
        if protocol is None:
            raise error.NoProtocol()
        _bind(
            self.reactor,
            0,
            "::" if isIPv6Address(host) else "",
            _Client(protocol, peer),
        )
        return protocol


def parse_udp_server(
    reactor: IReactor, port: str, interface: str = ""
) -> UDPServerEndpoint:
    """``udp:PORT[:interface=ADDRESS]``."""
    return UDPServerEndpoint(reactor, int(port), interface)


def parse_udp_client(reactor: IReactor, host: str, port: str) -> UDPClientEndpoint:
    """``udp:HOST:PORT``."""
    return UDPClientEndpoint(reactor, host, int(port))


def _bind(
    reactor: IReactor, port: int, interface: str, protocol: DatagramProtocol
) -> IListeningPort:
    bound: IListeningPort = reactor.listenUDP(
        port, protocol, interface, _LARGEST_DATAGRAM
    )
    return bound


def _address(peer: Peer) -> IAddress:
    return (IPv6Address if ":" in peer[0] else IPv4Address)("UDP", *peer)


@implementer(ITransport, IDatagramTransport)
class _PeerTransport:
    """The datagrams to and from one peer. Each write is one datagram."""

    def __init__(self, port: Any, peer: Peer, close: Callable[[Peer], None]) -> None:
        self._port = port
        self._peer = peer
        self._close = close
        self.disconnecting = False

    def write(self, data: bytes) -> None:
        if not self.disconnecting:
            # As with any datagram that is lost, the peer will ask again.
            with suppress(OSError, error.MessageLengthError):
                self._port.write(data, self._peer)

    def writeSequence(self, data: Iterable[bytes]) -> None:
        self.write(b"".join(data))

    def loseConnection(self) -> None:
        if not self.disconnecting:
            self.disconnecting = True
            self._close(self._peer)

    abortConnection = loseConnection

    def getPeer(self) -> IAddress:
        return _address(self._peer)

    def getHost(self) -> IAddress:
        host: IAddress = self._port.getHost()
        return host


class _Server(DatagramProtocol):
    noisy = False
    transport: Any

    def __init__(self, factory: IProtocolFactory) -> None:
        self._factory = factory
        self._peers: OrderedDict[Peer, tuple[IProtocol, _PeerTransport]] = OrderedDict()
        self._datagrams = 0

    def logPrefix(self) -> str:
        return "UDP"

    def startProtocol(self) -> None:
        self.transport.maxThroughput = _READ_PER_TURN
        with suppress(OSError):  # Room for a fleet that reports in the same second.
            self.transport.getHandle().setsockopt(
                socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER
            )
        self._factory.doStart()

    def stopProtocol(self) -> None:
        for _, transport in list(self._peers.values()):
            transport.loseConnection()
        self._factory.doStop()

    def datagramReceived(self, datagram: bytes, addr: Any) -> None:
        # Twisted ends a port's turn by bytes alone, which empty datagrams never reach.
        self._datagrams = (self._datagrams + 1) % _DATAGRAMS_PER_TURN
        self.transport.maxThroughput = _READ_PER_TURN if self._datagrams else 0
        if not self._datagrams:
            self.transport.reactor.callLater(0, self._begin_turn)
        peer = addr[:2]
        if peer in self._peers:
            self._peers.move_to_end(peer)
        else:
            self._admit(peer)
        if peer in self._peers:
            self._peers[peer][0].dataReceived(datagram)

    def _begin_turn(self) -> None:
        if self.transport is not None:
            self.transport.maxThroughput = _READ_PER_TURN

    def _admit(self, peer: Peer) -> None:
        protocol = self._factory.buildProtocol(_address(peer))
        if protocol is not None:
            if len(self._peers) >= MOST_PEERS:
                next(iter(self._peers.values()))[1].loseConnection()
            transport = _PeerTransport(self.transport, peer, self._forget)
            self._peers[peer] = (protocol, transport)
            protocol.makeConnection(transport)

    def _forget(self, peer: Peer) -> None:
        protocol, _ = self._peers.pop(peer)
        protocol.connectionLost(Failure(error.ConnectionDone()))


class _Client(DatagramProtocol):
    noisy = False
    transport: Any

    def __init__(self, protocol: IProtocol, peer: Peer) -> None:
        self._protocol = protocol
        self._peer = peer

    def startProtocol(self) -> None:
        port = self.transport
        port.connect(*self._peer)
        self._link = _PeerTransport(port, self._peer, lambda _: port.stopListening())
        self._protocol.makeConnection(self._link)

    def stopProtocol(self) -> None:
        self._link.disconnecting = True
        self._protocol.connectionLost(Failure(error.ConnectionDone()))

    def datagramReceived(self, datagram: bytes, addr: Any) -> None:
        self._protocol.dataReceived(datagram)

    def connectionRefused(self) -> None:
        """Nobody is listening yet. The protocol's own retries deal with that."""
