"""Reading a TOA5 file, as LoggerNet wrote it or as a spreadsheet saved it again.

The file declares no types, so it is read twice: once to learn what each column
holds and to find any fault, and once to hand out its rows.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from datalogd._util.charsets import decode_text, marked_encoding
from datalogd.formats.toa5.cells import DATE_ORDERS, DECIMAL_MARKS, READINGS
from datalogd.records import Field, FieldType, Value

_LONGEST_ROW = 256 * 1024
_LINES_BEFORE_HEADER = 20
_HEADER = re.compile(r'(?:"TOA5"| *+TOA5) *+([,;\t|])( ?)', re.IGNORECASE)
_LOGGER_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?")
_MISSING = ("", "NAN")
_PADDING = "\ufeff\x1a\0"


class BadFile(ValueError):
    """A file cannot be read. The text names the line and the cause."""


class Row(NamedTuple):
    """One record. Its times have no zone."""

    line: int
    number: int
    time: datetime
    values: list[Value]


class _Cell(NamedTuple):
    line: int
    text: str


_Cells = tuple[int, list[str], list[str]]
"""A row's line number, its cells, and the lines of text that it came from."""


@dataclass
class _Column:
    """What the cells of one column have shown so far."""

    name: str
    readings: list[str]
    """The readings that fit every cell so far. With none, the column is text."""
    doubt: _Cell | None = None
    """The first cell to which those readings give different values."""
    misfit: _Cell | None = None
    """The first cell that no reading fitted, which made the column text."""
    has_values: bool = False
    whole: bool = True
    huge: bool = False
    """Whether the column has a whole number that a float would round."""

    def see(self, cell: _Cell, is_string: bool) -> None:
        text = cell.text.strip()
        if not self.readings or text.upper() in _MISSING:
            return
        found = {name: READINGS[name](text) for name in self.readings}
        if is_string and not (_LOGGER_TIME.fullmatch(text) or text.endswith("INF")):
            found = {}
        self.readings = [name for name, value in found.items() if value is not None]
        if not self.readings:
            self.misfit = cell
            return
        values = {found[name] for name in self.readings}
        if len(values) > 1:
            self.doubt = self.doubt or cell
        self.has_values = True
        self.whole &= all(isinstance(each, int) for each in values)
        self.huge |= any(
            isinstance(each, int) and each != float(each) for each in values
        )

    @property
    def type(self) -> FieldType:
        if not self.readings or (self.huge and not self.whole):
            return FieldType.TEXT
        if self.readings[0] in DATE_ORDERS:
            return FieldType.TIMESTAMP
        return FieldType.INTEGER if self.huge else FieldType.FLOAT

    def read(self, cell: str) -> Any:
        if (type := self.type) == FieldType.TEXT:
            return cell
        value = READINGS[self.readings[0]](cell.strip())
        if value is None and cell.strip().upper() not in _MISSING:
            raise BadFile("the file has changed since it was checked")
        if type == FieldType.FLOAT and isinstance(value, int):
            return float(value)
        return value


class Toa5File:
    """A file that has been checked from end to end. Raises `BadFile`."""

    def __init__(
        self,
        path: Path,
        *,
        encoding: str | None = None,
        date_order: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self._path = path
        self._encoding = encoding
        self._dialect: dict[str, Any] = {}
        self._header_line = self._find_header()
        (_, about, _), *header = islice(self._table(), _LINES_BEFORE_HEADER)
        environment = [cell.strip() for cell in about] + [""] * 8
        self.station, self.table = environment[1], environment[7]
        self._names_line, self._names, self._time = self._find_names(header)
        self._number = _place(self._names, "RECORD", "RECNBR")

        marks = [decimal] if decimal else DECIMAL_MARKS
        orders = [date_order] if date_order else DATE_ORDERS
        self._columns = [_Column(name, [*marks, *orders]) for name in self._names]
        self._columns[self._time].readings = [*orders]
        self._check_rows()
        self._settle(DECIMAL_MARKS, "--decimal")
        self._settle(DATE_ORDERS, "--date-order")
        self._others = [
            (place, column)
            for place, column in enumerate(self._columns)
            if place not in (self._time, self._number)
        ]
        self.fields = [Field(each.name, each.type) for _, each in self._others]
        self.notes = [
            f"line {each.misfit.line}: {each.misfit.text!r:.80} is unlike the cells "
            f"above it, so all of {each.name!r} is served as text"
            for _, each in self._others
            if each.misfit and each.has_values
        ]
        """What a person should know about how the file was understood."""

    def rows(self) -> Iterator[Row]:
        """The records. A file without a RECORD column is numbered from 0."""
        for index, (line, cells, _) in enumerate(self._data()):
            number = index if self._number is None else _number(cells[self._number])
            time = self._columns[self._time].read(cells[self._time])
            if number is None or time is None:
                raise BadFile("the file has changed since it was checked")
            values = [column.read(cells[place]) for place, column in self._others]
            yield Row(line, number, time, values)

    def _find_names(self, rows: Sequence[_Cells]) -> tuple[int, list[str], int]:
        for line, cells, _ in rows:
            names = _trimmed(cells)
            if (time := _place(names, "TIMESTAMP", "TMSTAMP")) is None:
                continue
            if "" in names:
                raise BadFile(f"line {line}: column {names.index('') + 1} has no name")
            return line, names, time
        raise BadFile(f"line {self._header_line + 1}: no column is named TIMESTAMP")

    def _check_rows(self) -> None:
        time = self._columns[self._time]
        for line, cells, source in self._data():
            strings = self._strings(source, len(cells))
            for column, cell, is_string in zip(
                self._columns, cells, strings, strict=True
            ):
                column.see(_Cell(line, cell), is_string and column is not time)
            stamp = cells[self._time]
            if time.misfit or stamp.strip().upper() in _MISSING:
                raise BadFile(
                    f"line {line}: {stamp!r:.80} is not a time, or is not written like "
                    "those above it; in a spreadsheet, give the column the format "
                    "yyyy-mm-dd hh:mm:ss"
                )
            if self._number is not None and _number(cells[self._number]) is None:
                shown = cells[self._number]
                raise BadFile(f"line {line}: {shown!r:.80} is not a record number")
        if not time.has_values:
            raise BadFile("it has a header, but no records")

    def _strings(self, source: list[str], count: int) -> Sequence[bool]:
        """Which cells are strings. Quotes show this only in a logger's own rows."""
        try:
            cells = next(csv.reader(source, quoting=csv.QUOTE_NONNUMERIC))
        except (ValueError, csv.Error):
            cells = []
        quoted = [isinstance(cell, str) for cell in cells[:count]]
        as_logged = len(quoted) == count and self._dialect["delimiter"] == ","
        if as_logged and self._number is not None and not quoted[self._number]:
            return quoted
        return [False] * count

    def _settle(self, choices: Sequence[str], option: str) -> None:
        """Give each ambiguous column the reading that the other columns agree on."""
        columns = [
            each
            for each in self._columns
            if each.readings and each.readings[0] in choices
        ]
        agreed = set(choices).intersection(*(each.readings for each in columns))
        for column in columns:
            if column.doubt is None or len(column.readings) == 1:
                continue
            line, text = column.doubt
            if len(agreed) == 1:
                column.readings = [*agreed]
            elif (
                "." in text and "point" in agreed and self._dialect["delimiter"] == ","
            ):
                column.readings = ["point"]  # As a logger writes it.
            else:
                ways = " or ".join(
                    f"{READINGS[name](text.strip())} ({option} {name})"
                    for name in column.readings
                )
                raise BadFile(f"line {line}: {text!r} may be {ways}; say which")

    def _data(self) -> Iterator[_Cells]:
        """The rows that hold records. Files joined end to end repeat the header."""
        width = len(self._names)
        first: list[str] = []
        into_header = 0
        for line, cells, source in self._table():
            if self._header_line < line < self._names_line:
                continue  # A title.
            into_header += 1
            if cells[0].strip().upper() == "TOA5":
                names = [cell.strip() for cell in cells[1:2] + cells[7:8]]
                first, into_header = first or names, 0
                if names != first:
                    raise BadFile(f"line {line}: another table begins; split the file")
            elif into_header == 1:
                if _trimmed(cells) != self._names:
                    raise BadFile(f"line {line}: the fields change; split the file")
            elif into_header > 3 or re.search(r"\d", "".join(cells[self._time :][:1])):
                into_header = 4
                if len(cells) < width or "".join(cells[width:]).strip():
                    raise BadFile(
                        f"line {line}: it has {len(cells)} cells, but the header names "
                        f"{width}"
                    )
                yield line, cells[:width], source

    def _table(self) -> Iterator[_Cells]:
        """Each row that is not blank."""
        source: list[str] = []

        def lines() -> Iterator[str]:
            for text in islice(self._lines(), self._header_line - 1, None):
                source.append(text)
                if sum(map(len, source)) > _LONGEST_ROW or len(source) > 100:
                    raise csv.Error("a quote is never closed")
                yield text
            if source:
                raise csv.Error("a quote is never closed")

        line = self._header_line
        try:
            for cells in csv.reader(lines(), **self._dialect):
                if "".join(cells).strip():
                    yield line, cells, source
                line += len(source)
                source = []
        except csv.Error as error:
            raise BadFile(f"line {line}: {error}") from None

    def _find_header(self) -> int:
        if not self._path.stat().st_size:
            raise BadFile("it is empty")
        lines = enumerate(self._lines(), 1)
        for line, text in islice(lines, _LINES_BEFORE_HEADER):
            if match := _HEADER.match(text):
                self._dialect = {
                    "delimiter": match[1],
                    "skipinitialspace": bool(match[2]),
                }
                return line
        raise BadFile(
            'line 1: a TOA5 file begins with "TOA5"; convert a binary file with '
            "CardConvert, or save a workbook as CSV"
        )

    def _lines(self) -> Iterator[str]:
        with self._path.open("rb") as raw:
            marked = marked_encoding(raw.read(4))
        # Latin-1 keeps every byte, so that each line can then be decoded by itself.
        wide = marked if marked != "utf-8-sig" else None
        encoding = "utf-8" if marked and self._encoding else self._encoding
        line = 1
        with self._path.open(encoding=wide or "latin-1", newline="") as file:
            try:
                while text := file.readline(_LONGEST_ROW + 2):
                    if len(text.rstrip("\r\n")) > _LONGEST_ROW:
                        raise BadFile(f"line {line}: it is longer than 256 KiB")
                    if not wide:
                        data = text.encode("latin-1").removeprefix(b"\xef\xbb\xbf")
                        text = data.decode(encoding) if encoding else decode_text(data)
                    yield text.strip(_PADDING)
                    line += 1
            except UnicodeError:
                raise BadFile(f"line {line}: it is not {wide or encoding}") from None


def _trimmed(cells: Sequence[str]) -> list[str]:
    """Names, without the empty cells with which a spreadsheet pads a row."""
    names = [cell.strip() for cell in cells]
    while not names[-1]:
        names.pop()
    return names


def _place(names: Sequence[str], *wanted: str) -> int | None:
    upper = [name.upper() for name in names]
    return next((upper.index(name) for name in wanted if name in upper), None)


def _number(cell: str) -> int | None:
    """Read a record number. It must be whole, so ``1.007`` can only mean 1007."""
    text = cell.strip()
    if text.isascii() and text.isdigit():
        return int(text) if len(text) <= 10 else None
    values: list[Any] = [READINGS[mark](text) for mark in DECIMAL_MARKS]
    for value in sorted(values, key=lambda each: not isinstance(each, int)):
        if value is not None and 0 <= value < 10**10 and value == int(value):
            return int(value)
    return None
