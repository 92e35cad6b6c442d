"""The ``serial:`` endpoint."""

import errno
import termios
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import serial
from twisted.internet import error
from twisted.internet.defer import Deferred, execute
from twisted.internet.interfaces import (
    IAddress,
    IProtocol,
    IProtocolFactory,
    IStreamClientEndpoint,
)
from twisted.internet.serialport import SerialPort
from twisted.python.failure import Failure
from zope.interface import implementer

from datalogd._util.timer import Timer
from datalogd.interfaces import IReactor, ISerialTransport
from datalogd.options import suggestion

_PARITIES = {name.lower(): code for code, name in serial.PARITY_NAMES.items()}
_SWITCH = {
    "1": True,
    "true": True,
    "yes": True,
    "0": False,
    "false": False,
    "no": False,
}
_CHOICES: dict[str, dict[str, Any]] = {
    "bytesize": {str(bits): bits for bits in serial.Serial.BYTESIZES},
    "parity": _PARITIES | {code.lower(): code for code in _PARITIES.values()},
    "stopbits": {str(bits): bits for bits in serial.Serial.STOPBITS},
    "xonxoff": _SWITCH,
    "rtscts": _SWITCH,
    "exclusive": _SWITCH,
}
_HINTS = {
    errno.EACCES: "permission denied; add this user to the port's group, often dialout",
    errno.EAGAIN: "another program has it open",
    errno.ENOENT: "no such device; `datalogd ports` lists those that are present",
}


@implementer(IAddress)
@dataclass(frozen=True)
class SerialAddress:
    """Either end of a serial link."""

    path: str


@implementer(IStreamClientEndpoint)
@dataclass(frozen=True)
class SerialEndpoint:
    """Opens a serial port."""

    reactor: IReactor
    path: str
    baudrate: int = 9600
    bytesize: int = 8
    parity: str = "N"
    stopbits: float = 1
    xonxoff: bool = False
    rtscts: bool = False
    exclusive: bool = True

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        return execute(self._open, protocolFactory)

    def _open(self, factory: IProtocolFactory) -> IProtocol:
        try:
            port = serial.Serial(
                self.path,
                self.baudrate,
                self.bytesize,
                self.parity,
                self.stopbits,
                timeout=0,
                xonxoff=self.xonxoff,
                rtscts=self.rtscts,
                exclusive=self.exclusive,
            )
        except (OSError, ValueError, termios.error) as cause:
            reason = _HINTS.get(getattr(cause, "errno", 0), str(cause))
            raise OSError(f"cannot open {self.path}: {reason}") from cause
        protocol = factory.buildProtocol(SerialAddress(self.path))
        if protocol is None:
            port.close()
            raise error.NoProtocol()
        _SerialTransport(protocol, port, self.reactor)
        return protocol


def parse_serial(reactor: IReactor, *path: str, **settings: str) -> SerialEndpoint:
    """``serial:PATH[:baudrate=9600]...``. The path may hold colons."""
    if not any(path):
        raise ValueError("give the port's path, as in serial:/dev/ttyUSB0")
    values: dict[str, Any] = {}
    for name, text in settings.items():
        if name == "baudrate":
            if not text.isdecimal() or not 0 < int(text) < 2**31:
                raise ValueError(
                    f"baudrate must be a number such as 9600, not {text!r}"
                )
            values[name] = int(text)
        elif name not in _CHOICES:
            hint = suggestion(name, ["baudrate", *_CHOICES])
            raise ValueError(f"a serial port has no setting {name!r}{hint}")
        elif text.lower() not in _CHOICES[name]:
            choices = ", ".join(_CHOICES[name])
            raise ValueError(f"{name} must be one of {choices}, not {text!r}")
        else:
            values[name] = _CHOICES[name][text.lower()]
    return replace(SerialEndpoint(reactor, ":".join(path)), **values)


@implementer(ISerialTransport)
class _SerialTransport(SerialPort):
    """Twisted's serial transport, with what it lacks beside a TCP one."""

    reactor: IReactor

    def __init__(
        self, protocol: IProtocol, port: serial.Serial, reactor: IReactor
    ) -> None:
        self._port = port
        self._gathering = Timer(reactor)
        self._address = SerialAddress(port.name or "")
        self._serialFactory: Callable[..., serial.Serial] = lambda *_, **__: port  # type: ignore[assignment]
        super().__init__(protocol, port.name, reactor)

    def getPeer(self) -> IAddress:
        return self._address

    def getHost(self) -> IAddress:
        return self._address

    def fileno(self) -> int:
        return self._port.fileno() if self._port.is_open else -1

    def flushInput(self) -> None:
        """Opening the port has done this."""

    def flushOutput(self) -> None:
        """On a pseudo-terminal, this would discard what the other end has to read."""

    def set_baud_rate(self, baud_rate: int) -> None:
        self._port.baudrate = baud_rate

    def gather(self, seconds: float) -> None:
        if self.connected and not self._gathering.pending:
            self.stopReading()
            self._gathering.start(seconds, self._read_gathered)

    def _read_gathered(self) -> None:
        if not self.disconnecting:
            self.startReading()

    def abortConnection(self) -> None:
        if self.connected:
            self.stopReading()
            self.stopWriting()
            self.reactor.callLater(0, self._abort)

    def _abort(self) -> None:
        self.connectionLost(Failure(error.ConnectionAborted()))

    def connectionLost(self, reason: Failure) -> None:
        self._gathering.cancel()
        if self._port.is_open:
            self._discard_stuck_output()
            super().connectionLost(reason)

    def _discard_stuck_output(self) -> None:
        """Closing a port waits for its output, which flow control may hold for ever."""
        try:
            if (self._port.rtscts or self._port.xonxoff) and self._port.out_waiting:
                self._port.reset_output_buffer()
        except (OSError, termios.error):
            return  # It has been unplugged.
