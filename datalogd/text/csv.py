"""Records as CSV that is safe to open in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from datetime import datetime

from datalogd.records import Batch, Value, distinct_names
from datalogd.times import format_time

RECORD_COLUMNS = ("time", "source", "station", "table", "number", "received", "id")

_FORMULA = re.compile(r"[\s\0]*[=+\-@]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?[0-9]+\.?[0-9]*([eE][+-]?[0-9]+)?")


def safe_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    NUL, at which many programs stop reading, becomes the symbol for it.
    """
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return text.replace("\0", "\N{SYMBOL FOR NULL}")


def cell(value: Value) -> str:
    """A value as the text of a cell. A missing value is an empty cell."""
    match value:
        case None:
            return ""
        case bool():
            return "true" if value else "false"
        case str():
            return safe_text(value)
        case datetime():
            return format_time(value)
        case float() if math.isnan(value):
            return "NaN"
        case float() if math.isinf(value):
            return "Infinity" if value > 0 else "-Infinity"
    return repr(value)


class CsvTable:
    """A table with the columns that every record has, then one for each field."""

    def __init__(self, field_names: Sequence[str]) -> None:
        self._columns = {name: index for index, name in enumerate(field_names)}

    def header(self) -> str:
        """The line of headings. A field named like another column is numbered."""
        names = distinct_names(map(safe_text, self._columns), taken=RECORD_COLUMNS)
        return _lines([[*RECORD_COLUMNS, *names]])

    def rows(self, batch: Batch) -> str:
        """A line for each record. Columns that the batch lacks are left empty."""
        names = [safe_text(name) for name in batch.stream.key]
        places = [self._columns[field.name] for field in batch.stream.fields]
        rows = []
        for record in batch.records:
            cells = [""] * len(self._columns)
            for place, value in zip(places, record.values, strict=True):
                cells[place] = cell(value)
            number, received = cell(record.number), cell(record.received)
            time = format_time(record.time)
            rows.append([time, *names, number, received, cell(record.id), *cells])
        return _lines(rows)


def _lines(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
