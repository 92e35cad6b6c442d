"""A fifth wire format, for a logger that sends lines of text.

The logger sends ``STATION NUMBER SECONDS name=value ...``, and repeats the line
until it is answered with ``OK NUMBER``.
"""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from zope.interface import implementer

from datalogd.interfaces import IReactor, IRecordSink, IWireFormat
from datalogd.options import Options
from datalogd.protocols import LinkProtocol, RecordFactory
from datalogd.records import Batch, Field, FieldType, Record

LONGEST_LINE = 4096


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
            batch = self.factory.parse(line)
        except (ValueError, OverflowError, OSError) as error:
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

    def parse(self, line: bytes) -> Batch:
        station, number, seconds, *readings = line.decode().split()
        pairs = [reading.split("=") for reading in readings]
        fields = [Field(name, FieldType.FLOAT) for name, _ in pairs]
        time = datetime.fromtimestamp(float(seconds), UTC)
        record = Record(int(number), time, tuple(float(value) for _, value in pairs))
        return Batch(self.stream(station, "readings", fields), [record])


@implementer(IWireFormat)
class ReadingsFormat:
    """Lines of name=value readings."""

    name = "readings"

    def build_factory(
        self,
        reactor: IReactor,
        sink: IRecordSink,
        source: str,
        options: Mapping[str, Any],
    ) -> ReadingsFactory:
        Options.of(options).check()
        return ReadingsFactory(sink, source=source, reactor=reactor)
