"""A fifth wire format, for a logger that sends lines of text.

The logger sends ``STATION NUMBER SECONDS name=value ...``, and repeats the line
until it is answered with ``OK NUMBER``.
"""

from datetime import UTC, datetime
from typing import NamedTuple

from zope.interface import implementer

from datalogd.interfaces import IWireFormat
from datalogd.protocols import LinkProtocol, RecordFactory
from datalogd.records import Batch, Field, FieldType, Record

LONGEST_LINE = 4096


class Reading(NamedTuple):
    station: str
    number: int
    time: datetime
    values: dict[str, float]


def parse(line: bytes) -> Reading:
    """Read one line, or raise ``ValueError``."""
    station, number, seconds, *pairs = line.decode().split()
    values = {name: float(value) for name, value in (each.split("=") for each in pairs)}
    if len(values) < len(pairs):
        raise ValueError("a name is repeated")
    try:
        time = datetime.fromtimestamp(float(seconds), UTC)
    except (OverflowError, OSError):
        raise ValueError("the time is out of range") from None
    return Reading(station, int(number), time, values)


class ReadingsProtocol(LinkProtocol):
    factory: "ReadingsFactory"
    _unfinished = b""

    def dataReceived(self, data: bytes) -> None:
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        for line in lines:
            if not self.overloaded:
                self._take(line)
        if len(self._unfinished) > LONGEST_LINE:
            self.abort()

    def _take(self, line: bytes) -> None:
        slot = self.reserve_reply()
        try:
            batch = self.factory.batch(parse(line))
        except ValueError as error:
            kept = self.factory.reject(line, str(error))
            answer = kept.addCallback(lambda _: b"BAD\n")
        else:
            stored = self.factory.store(batch)
            answer = stored.addCallback(lambda _: b"OK %d\n" % batch.records[0].number)
        # If nothing could be stored, say nothing: the logger will try again.
        answer.addErrback(self.factory.store_failed)
        answer.addCallback(lambda text: self.reply(slot, text or b""))


class ReadingsFactory(RecordFactory):
    protocol = ReadingsProtocol
    protocol_name = "readings"

    def batch(self, reading: Reading) -> Batch:
        fields = [Field(name, FieldType.FLOAT) for name in reading.values]
        record = Record(reading.number, reading.time, tuple(reading.values.values()))
        return Batch(self.stream(reading.station, "readings", fields), [record])


@implementer(IWireFormat)
class ReadingsFormat:
    """Lines of name=value readings."""

    name = "readings"
    build_factory = ReadingsFactory.from_config
