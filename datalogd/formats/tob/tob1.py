"""Reading a TOB1 file: five lines of header, and then records of one size."""

from collections.abc import Iterator
from pathlib import Path

from datalogd._util.blocks import MOST_BYTES, Block, records_per_block
from datalogd._util.timestamps import SECOND
from datalogd.formats.logger_files import BadFile
from datalogd.formats.tob.header import BIG_ENDIAN_NOTE, Header, read_exactly
from datalogd.formats.tob.values import EPOCH

_OWN_COLUMNS = ("SECONDS", "NANOSECONDS", "RECORD")


class Tob1File:
    """A `LoggerFile` in the format TOB1. Raises `BadFile`."""

    place = "offset"

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            self._header = header = Header(file, 5)
        self.station, self.table = header.about[1], header.about[7]
        self.logger = tuple(header.about[2:7])
        self._own: list[str] = []
        for field, type in zip(header.fields, header.lines[4], strict=True):
            if field.name not in _OWN_COLUMNS or type.upper() not in ("ULONG", "LONG"):
                break
            self._own.append(field.name)
        if "SECONDS" not in self._own:
            raise BadFile(
                "line 2: it has no column SECONDS, so its records have no times; "
                "save the table again with time stamps"
            )
        self.fields = header.fields[len(self._own) :]
        self.processing = header.processing[len(self._own) :]
        self.notes: list[str] = []
        left_over = (header.file_size - header.size) % header.layout.size
        self._end = header.file_size - left_over
        if left_over:
            self.notes.append(
                f"offset {self._end}: the last record is cut short, and is left out"
            )
        if header.layout.settle_byte_order(data for _, data in self._records()):
            self.notes.append(BIG_ENDIAN_NOTE)

    def blocks(self) -> Iterator[Block]:
        """The records. Raises `BadFile`."""
        for offsets, data in self._records():
            columns = self._header.layout.columns(data)
            own = dict(zip(self._own, columns, strict=False))
            fractions = own.get("NANOSECONDS", [0] * len(offsets))
            clocks = []
            for offset, seconds, nanoseconds in zip(
                offsets, own["SECONDS"], fractions, strict=True
            ):
                if not 0 <= nanoseconds < 10**9:
                    raise BadFile(
                        f"offset {offset}: a time has {nanoseconds:,} nanoseconds, so "
                        "the file is damaged here"
                    )
                clocks.append(EPOCH + seconds * SECOND + nanoseconds // 1000)
            numbers = own.get("RECORD", [None] * len(offsets))
            progress = offsets.stop / self._end
            yield Block(offsets, numbers, clocks, columns[len(own) :], progress)

    def _records(self) -> Iterator[tuple[range, bytes]]:
        """The offsets and the bytes of each block's records."""
        size = self._header.layout.size
        step = size * min(records_per_block(len(self.fields)), MOST_BYTES // size)
        with self._path.open("rb") as file:
            for start in range(self._header.size, self._end, step):
                stop = min(start + step, self._end)
                yield range(start, stop, size), read_exactly(file, start, stop - start)
