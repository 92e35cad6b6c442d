"""Reading back rows that the index does not know."""

import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from datalogd.sinks.files.dialect import Dialect, Mark
from datalogd.sinks.files.index import Span

SPAN_ROWS = 500
LONGEST_ROW = 32 * 2**20

# A row begins with its time. A stray quotation mark in a person's note opens nothing.
_YEAR = re.compile(rb'"?\d{4}-')


class Survey(NamedTuple):
    """What a file holds, from some point on."""

    spans: list[Span]
    stop: int
    """Where whole rows end. Anything after that is debris."""
    last_row: bytes


def read_rows(file: BinaryIO, dialect: Dialect) -> Iterator[bytes]:
    """Each whole row, up to the end or the first that is torn."""
    while row := file.readline(LONGEST_ROW):
        if dialect.quotes_span_lines and row.count(b'"') % 2 and _YEAR.match(row):
            row = _until_quote_closes(file, row)
        # We write no NUL. It is what a block that never reached the disk reads as.
        if not row.endswith(b"\n") or b"\0" in row:
            return
        yield row


def _until_quote_closes(file: BinaryIO, first: bytes) -> bytes:
    row = bytearray(first)
    while line := file.readline(LONGEST_ROW - len(row)):
        row += line
        if line.count(b'"') % 2:
            return bytes(row)
    return b""


def survey(file: BinaryIO, dialect: Dialect, start: int, *, strict: bool) -> Survey:
    """Read from `start`, where a row begins.

    If `strict`, bytes that are not UTF-8 count as debris too.
    """
    file.seek(start)
    spans, marks = [], []
    stop, last_row = start, b""
    for row in read_rows(file, dialect):
        if strict and row.decode(errors="ignore").encode() != row:
            break
        stop, last_row = stop + len(row), row
        if mark := dialect.mark(row):
            marks.append(mark)
        if len(marks) == SPAN_ROWS:
            spans.append(_span(start, stop, marks))
            start, marks = stop, []
    if marks:
        spans.append(_span(start, stop, marks))
    return Survey(spans, stop, last_row)


def rows_follow(file: BinaryIO, dialect: Dialect, debris: int) -> bool:
    """Whether any whole row comes after the line that begins at `debris`."""
    file.seek(debris)
    lines = iter(lambda: file.readline(LONGEST_ROW), b"")
    next(lines, None)
    return any(map(dialect.mark, lines))


def _span(start: int, stop: int, marks: list[Mark]) -> Span:
    times, numbers, _ = zip(*marks, strict=True)
    return Span(start, stop, min(times), max(times), min(numbers), max(numbers))
