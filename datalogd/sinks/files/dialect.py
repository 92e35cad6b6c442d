"""What a sink must know of a format, to write rows and to know them again."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from datalogd._util.timestamps import to_micros
from datalogd.records import Batch, Record, Stream


class Table(NamedTuple):
    """How to write the files of one stream with one list of fields."""

    header: str
    lines: Callable[[Batch], Iterable[str]]
    name_part: str = ""
    """What sets these files' names apart from those for other fields."""


class Mark(NamedTuple):
    """What a row tells of its record."""

    time: int
    """In microseconds."""
    number: int
    """Zero if it has none."""
    identity: bytes | None
    """Equal for rows of the same record. ``None`` if that cannot be told."""


class Dialect:
    """A format of file."""

    suffix: str
    opening = b""
    """How every file begins, if it has no header."""
    ending = b"\r\n"
    quotes_span_lines = True
    row_start: re.Pattern[bytes]
    """Finds the groups ``time``, ``number`` and ``identity`` in a row."""

    def table(self, stream: Stream) -> Table:
        """How to write a stream."""
        raise NotImplementedError

    def times(self, records: Sequence[Record]) -> list[datetime]:
        """The time that each record's row shows."""
        return [record.time.astimezone(UTC) for record in records]

    def numbers(self, records: Sequence[Record]) -> list[int]:
        """The number that each record's row shows, or zero."""
        return [record.number or 0 for record in records]

    def mark(self, row: bytes) -> Mark | None:
        """Read a row. ``None`` if it is not one of ours, such as a person's note."""
        if not (match := self.row_start.match(row)):
            return None
        try:
            time = to_micros(datetime.fromisoformat(match["time"].decode()))
        except ValueError:
            return None
        number = int(match["number"] or 0)
        return Mark(time, number, match["identity"]) if abs(number) < 2**63 else None


NUMBER = rb"(?P<number>-?\d{1,19})"
"""For `Dialect.row_start`."""
TIME = rb"(?P<time>\d{4}-\d\d-\d\d[T ][\d:.]+Z?)"
"""For `Dialect.row_start`."""
