"""The ways in which a command fails: one class for each of the meter's codes."""

from datalogd._util.charsets import decode_text


class Log4Error(Exception):
    """A command to a meter has failed."""


class NoReply(Log4Error):
    """The meter did not answer in time."""


class LinkLost(Log4Error):
    """The link closed before the meter answered."""


class BadData(Log4Error):
    """A packet's data does not fit its command."""


class MeterError(Log4Error):
    """The meter sent CMD_ERROR. A code that has no subclass gives this class."""

    code = 0
    name = "an unknown error"
    meaning = "the specification does not list it"

    def __init__(self, text: str = "", code: int | None = None) -> None:
        self.text = text
        """The meter's own message, which may be empty."""
        self.code = self.code if code is None else code
        said = f": {text!r}" if text else ""
        super().__init__(f"{self.name} (0x{self.code:02X}), {self.meaning}{said}")

    def encode(self) -> bytes:
        """The data of the CMD_ERROR packet."""
        return bytes([self.code]) + self.text.encode("ascii")


class InvalidData(MeterError):
    """ERR_INVALID_DATA."""

    code, name, meaning = 0x01, "ERR_INVALID_DATA", "the data does not suit the command"


class InvalidCommand(MeterError):
    """ERR_INVALID_CMD."""

    code, name, meaning = 0x02, "ERR_INVALID_CMD", "the meter has no such command"


class PacketTimedOut(MeterError):
    """ERR_TIME_OUT."""

    code, name, meaning = 0x03, "ERR_TIME_OUT", "the packet arrived too slowly"


class InvalidCount(MeterError):
    """ERR_INVALID_COUNT."""

    code, name, meaning = 0x04, "ERR_INVALID_COUNT", "the count does not match the data"


class Busy(MeterError):
    """ERR_BUSY."""

    code, name, meaning = 0x05, "ERR_BUSY", "the meter is busy"


class PacketTooLarge(MeterError):
    """ERR_PACKET_TOO_LARGE."""

    code, name, meaning = 0x07, "ERR_PACKET_TOO_LARGE", "the packet is too large"


class InternalError(MeterError):
    """ERR_SLAVE_DEBUG_MSG."""

    code, name, meaning = 0x08, "ERR_SLAVE_DEBUG_MSG", "the meter has an internal fault"


class InvalidChannel(MeterError):
    """ERR_INVALID_CHAN."""

    code, name, meaning = 0x21, "ERR_INVALID_CHAN", "the meter has no such channel"


class InvalidSampleRate(MeterError):
    """ERR_INVALID_SAMPLE_RATE."""

    code, name, meaning = 0x22, "ERR_INVALID_SAMPLE_RATE", "that rate is not available"


_BY_CODE = {each.code: each for each in MeterError.__subclasses__()}


def read_error(data: bytes) -> MeterError:
    """The error in the data of a CMD_ERROR packet."""
    if not data:
        raise BadData("an error packet needs a code")
    text = decode_text(data[1:]).strip("\0\r\n ")
    return _BY_CODE.get(data[0], MeterError)(text, data[0])
