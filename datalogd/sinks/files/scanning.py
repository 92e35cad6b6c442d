"""Reading rows back from a data file."""

import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from datalogd.sinks.files.dialect import Dialect, RowKey
from datalogd.sinks.files.index import Span

SPAN_ROWS = 500
LONGEST_ROW = 32 * 2**20

# A row begins with its time. A stray quotation mark in a person's note opens nothing.
_YEAR = re.compile(rb'"?\d{4}-')


class Scan(NamedTuple):
    """What `scan` found in a file."""

    spans: list[Span]
    stop: int
    """The offset at which whole rows end. Any bytes after it are torn or damaged."""
    last_row: bytes


def read_rows(file: BinaryIO, dialect: Dialect) -> Iterator[bytes]:
    """Yield whole rows, until the file ends or a row is torn or damaged."""
    while row := file.readline(LONGEST_ROW):
        if dialect.quotes_span_lines and row.count(b'"') % 2 and _YEAR.match(row):
            row = _until_quote_closes(file, row)
        # No row holds NUL, but a block that never reached the disk reads as NULs.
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


def scan(file: BinaryIO, dialect: Dialect, start: int, *, strict: bool) -> Scan:
    """Read the whole rows from `start` on, which must be where a row begins.

    If `strict`, a row that is not UTF-8 counts as damaged too.
    """
    file.seek(start)
    spans, keys = [], []
    stop, last_row = start, b""
    for row in read_rows(file, dialect):
        if strict and row.decode(errors="ignore").encode() != row:
            break
        stop, last_row = stop + len(row), row
        if key := dialect.key(row):
            keys.append(key)
        if len(keys) == SPAN_ROWS:
            spans.append(_span(start, stop, keys))
            start, keys = stop, []
    if keys:
        spans.append(_span(start, stop, keys))
    return Scan(spans, stop, last_row)


def rows_follow(file: BinaryIO, dialect: Dialect, damage: int) -> bool:
    """Whether any whole row comes after the line that begins at `damage`."""
    file.seek(damage)
    lines = iter(lambda: file.readline(LONGEST_ROW), b"")
    next(lines, None)
    return any(map(dialect.key, lines))


def _span(start: int, stop: int, keys: list[RowKey]) -> Span:
    times, numbers, _ = zip(*keys, strict=True)
    return Span(start, stop, min(times), max(times), min(numbers), max(numbers))
