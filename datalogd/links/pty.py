"""The ``pty:`` endpoint, with which a simulator stands in for a serial device."""

import os
import re
import tty
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twisted.internet import error, fdesc
from twisted.internet.abstract import FileDescriptor
from twisted.internet.defer import Deferred, execute
from twisted.internet.interfaces import (
    IAddress,
    IProtocol,
    IProtocolFactory,
    IStreamClientEndpoint,
)
from twisted.python.failure import Failure
from zope.interface import implementer

from datalogd.interfaces import IReactor, ISerialTransport
from datalogd.links.serial import SerialAddress

_TERMINAL = re.compile(r"/dev/(pts/|ttys)\d+")


@implementer(IStreamClientEndpoint)
@dataclass(frozen=True)
class PtyEndpoint:
    """Makes a pseudo-terminal, and a symbolic link by which ``serial:`` can open it.

    Both go when the connection closes, as they do when an adapter is unplugged.
    """

    reactor: IReactor
    path: Path

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        return execute(self._open, protocolFactory)

    def _open(self, factory: IProtocolFactory) -> IProtocol:
        _check_free(self.path)
        protocol = factory.buildProtocol(SerialAddress(str(self.path)))
        if protocol is None:
            raise error.NoProtocol()
        transport = _PtyTransport(self.reactor, self.path, protocol)
        transport.startReading()
        protocol.makeConnection(transport)
        return protocol


def parse_pty(reactor: IReactor, *path: str) -> PtyEndpoint:
    """``pty:PATH``. The path may hold colons."""
    if not any(path):
        raise ValueError("give a path for the port, as in pty:/tmp/meter")
    link = Path(":".join(path)).absolute()
    _check_free(link)
    return PtyEndpoint(reactor, link)


def _check_free(path: Path) -> None:
    """Nothing is replaced but a link such as a killed simulator leaves behind."""
    if not path.parent.is_dir():
        raise ValueError(f"there is no directory {path.parent}")
    if os.path.lexists(path) and not _TERMINAL.fullmatch(_target(path)):
        raise ValueError(f"{path} exists already; choose another path")


def _target(path: Path) -> str:
    return os.readlink(path) if path.is_symlink() else ""


@implementer(ISerialTransport)
class _PtyTransport(FileDescriptor):
    """The device's end. It keeps the port's end open, so that hosts can come and go."""

    reactor: IReactor

    def __init__(self, reactor: IReactor, path: Path, protocol: IProtocol) -> None:
        super().__init__(reactor)
        self._path = path
        self._protocol = protocol
        self._device, self._port = os.openpty()
        try:
            tty.setraw(self._port)
            fdesc.setNonBlocking(self._device)
            self._name = os.ttyname(self._port)
            path.unlink(missing_ok=True)
            path.symlink_to(self._name)
        except OSError:
            self._close()
            raise
        self.connected = True

    def fileno(self) -> int:
        return self._device

    def getPeer(self) -> IAddress:
        return SerialAddress(str(self._path))

    def getHost(self) -> IAddress:
        return self.getPeer()

    def gather(self, seconds: float) -> None:
        """This is a simulator's end, which has little to read."""

    def set_baud_rate(self, baud_rate: int) -> None:
        """A pseudo-terminal carries bytes at any setting."""

    def doRead(self) -> Any:  # noqa: N802
        return fdesc.readFromFD(self._device, self._protocol.dataReceived)

    def writeSomeData(self, data: bytes) -> Any:  # noqa: N802
        return fdesc.writeToFD(self._device, data)

    def abortConnection(self) -> None:
        self.stopReading()
        self.stopWriting()
        self.reactor.callLater(0, self.connectionLost, Failure(error.ConnectionLost()))

    def connectionLost(self, reason: Failure) -> None:
        if self._device < 0:
            return
        super().connectionLost(reason)
        if _target(self._path) == self._name:
            self._path.unlink(missing_ok=True)
        self._close()
        self._protocol.connectionLost(reason)

    def _close(self) -> None:
        os.close(self._device)
        os.close(self._port)
        self._device = self._port = -1
