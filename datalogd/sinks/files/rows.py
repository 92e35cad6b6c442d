"""Turning records into rows, and deciding which file each belongs in."""

from collections.abc import Callable, Iterable, Iterator
from datetime import date, datetime
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from datalogd._util.cache import BoundedCache
from datalogd.interfaces import RecordsRefused
from datalogd.records import Batch, Stream
from datalogd.sinks.files.dialect import Dialect, RowWriter
from datalogd.sinks.files.names import stream_path
from datalogd.sinks.files.scanning import LONGEST_ROW

_CACHE_BYTES = 8 * 2**20

Row = tuple[bytes, datetime, int]
"""A line, with the time and the number that it shows."""


class Target(NamedTuple):
    """The file that some rows belong in."""

    name: str
    """The path within the sink's directory, before any number is added."""
    header: bytes


class RowMaker:
    """Makes the rows of one dialect, for files that each hold one period."""

    def __init__(self, dialect: Dialect, period: Callable[[date], str]) -> None:
        self._dialect = dialect
        self._period = period
        self._writers: BoundedCache[object, tuple[str, RowWriter]] = BoundedCache(
            _CACHE_BYTES
        )

    def by_file(self, batches: Iterable[Batch]) -> dict[Target, list[Row]]:
        """The rows for each file, with each record once."""
        files: dict[Target, list[Row]] = {}
        for batch in _by_stream(batches):
            for target, rows in self.runs(batch):
                files.setdefault(target, []).extend(rows)
        return files

    def runs(self, batch: Batch) -> Iterator[tuple[Target, Iterable[Row]]]:
        """A row for each record in order, grouped while they belong in one file."""
        stream = batch.stream
        path, writer = self._writers.get((stream, stream.details)) or self._add_writer(
            stream
        )
        header = _encode(writer.header)
        ending = writer.name_part + self._dialect.suffix
        for day, rows in groupby(self._rows(writer, batch), lambda row: row[1].date()):
            yield Target(path + self._period(day) + ending, header), rows

    def _rows(self, writer: RowWriter, batch: Batch) -> Iterable[Row]:
        try:
            lines = [_encode(line) for line in writer.lines(batch)]
            times = self._dialect.times(batch.records)
        except OverflowError as error:
            raise RecordsRefused(f"a time cannot be written: {error}") from None
        numbers = self._dialect.numbers(batch.records)
        # A row past either limit would not be recognised when it is read back.
        if max(map(len, lines), default=0) > LONGEST_ROW:
            raise RecordsRefused(f"the row is longer than {LONGEST_ROW // 2**20} MiB")
        if max(map(abs, numbers), default=0) >= 2**63:
            raise RecordsRefused("the record's number does not fit 63 bits")
        return zip(lines, times, numbers, strict=True)

    def _add_writer(self, stream: Stream) -> tuple[str, RowWriter]:
        writer = self._dialect.writer(stream)
        weight = 2500 + 3 * len(writer.header) + 200 * len(stream.fields)
        key = (stream, stream.details)
        return self._writers.put(key, (stream_path(stream), writer), weight)


def _encode(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


def _by_stream(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Join each stream's batches until its fields change, and drop repeated records."""
    streams: dict[tuple[str, str, str], list[Batch]] = {}
    for batch in batches:
        streams.setdefault(batch.stream.key, []).append(batch)
    for own in streams.values():
        seen: set[str | None] = set()
        # Equal streams may differ in their details, but one file has one header.
        firsts: dict[Stream, Stream] = {}
        for stream, run in groupby(own, attrgetter("stream")):
            by_id = {
                record.id: record
                for batch in run
                for record in batch.records
                if record.id not in seen
            }
            seen.update(by_id)
            yield Batch(firsts.setdefault(stream, stream), by_id.values())
