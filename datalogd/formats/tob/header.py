"""The lines of text with which a binary file begins."""

import csv
import os
from typing import BinaryIO

from datalogd._util.charsets import decode_text
from datalogd.formats.logger_files import LONGEST_LINE, BadFile, check_names, padded
from datalogd.formats.tob.values import RecordLayout
from datalogd.records import Field, distinct_names

BIG_ENDIAN_NOTE = "its IEEE8 values make sense only as big-endian, and are read so"


class Header:
    """A header of `count` lines. Raises `BadFile`.

    The last four lines give the columns' names, units, processing and types.
    """

    def __init__(self, file: BinaryIO, count: int) -> None:
        self.lines = [_read_line(file, line) for line in range(1, count + 1)]
        self.size = file.tell()
        self.file_size = os.fstat(file.fileno()).st_size
        """What is added to the file after this moment is left for another time."""

        self.about = padded(self.lines[0], 8)
        names, units, processing, types = self.lines[-4:]
        check_names(names, count - 3)
        if len(types) != len(names):
            raise BadFile(
                f"line {count}: it has {len(types)} types for {len(names)} names"
            )
        self.layout = RecordLayout(types, count)
        self.processing = padded(processing, len(names))
        self.fields = list(
            map(
                Field,
                distinct_names(names),
                self.layout.field_types,
                padded(units, len(names)),
            )
        )


def read_exactly(file: BinaryIO, offset: int, size: int) -> bytes:
    """Some bytes that the file had when its header was read."""
    file.seek(offset)
    if len(data := file.read(size)) < size:
        raise BadFile(f"offset {offset}: the file was cut short while it was read")
    return data


def _read_line(file: BinaryIO, line: int) -> list[str]:
    data = file.readline(LONGEST_LINE + 1)
    if len(data) > LONGEST_LINE:
        raise BadFile(f"line {line}: it is longer than 256 KiB")
    if not data.endswith(b"\n"):
        raise BadFile(f"line {line}: the file ends within its header")
    try:
        cells = next(csv.reader([decode_text(data).strip()]))
    except csv.Error as error:
        raise BadFile(f"line {line}: {error}") from None
    return [cell.strip() for cell in cells] or [""]
