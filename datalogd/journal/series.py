"""Some fields of one stream over a range of time, for a plot.

This keeps the interpreter busy, so the daemon calls it in another process.
"""

import json
import math
import struct
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, groupby, islice, repeat
from operator import itemgetter, le
from typing import Any

from datalogd._util.row_formats import BinaryRows, shortest_singles
from datalogd._util.timestamps import DAY, EARLIEST, LATEST, SECOND
from datalogd.journal.chunks import Layout, decode_data
from datalogd.journal.database import transaction
from datalogd.journal.reader import JournalReader
from datalogd.journal.summaries import time_text
from datalogd.journal.tail import CHUNKS_BY_TIME
from datalogd.records import Field, FieldType
from datalogd.status.downsampling import Thinner

MOST_RECORDS = 1_000_000
MOST_FIELDS = 8
USUAL_FIELDS = 4

_PLOTTED = (FieldType.FLOAT, FieldType.INTEGER, FieldType.BOOLEAN)
_PLAUSIBLE = 946_771_200 * SECOND  # As in the view chunk_facts.
_VALUES_AT_ONCE = 200_000
_TAIL = "chunks WHERE position >= (SELECT settled FROM meta) AND stream = :stream"

_OVERLAPPING = f"""
    SELECT json_group_array(position), total(count) FROM (
        SELECT position, count FROM {CHUNKS_BY_TIME.format(stream=":stream")}
        UNION ALL
        SELECT position, count FROM {_TAIL}
        AND latest >= :earliest AND earliest <= :latest
        LIMIT {MOST_RECORDS + 1}
    )
"""
_BEFORE = f"""
    SELECT max(time) FROM (
        SELECT (
            SELECT earliest + span FROM chunk_times
            WHERE stream = :stream AND level = levels.level
            AND earliest < :time AND earliest + span < :time
            ORDER BY earliest DESC LIMIT 1
        ) AS time FROM levels
        UNION ALL SELECT latest FROM {_TAIL} AND latest < :time
    )
"""
_FROM = f"""
    SELECT min(time) FROM (
        SELECT (
            SELECT min(earliest) FROM chunk_times
            WHERE stream = :stream AND level = levels.level AND earliest >= :time
        ) AS time FROM levels
        UNION ALL SELECT earliest FROM {_TAIL} AND earliest >= :time
    )
"""
_LAST_CHUNK = f"""
    chunks WHERE position = coalesce(
        (SELECT max(position) FROM {_TAIL}),
        (SELECT last_chunk FROM streams WHERE id = :stream))
"""
_LAYOUTS = f"""
    SELECT layout FROM stream_layouts WHERE stream = :stream
    ORDER BY layout IS (SELECT layout FROM {_LAST_CHUNK}) DESC, layout DESC
"""
_LAST_STORED = f"""
    SELECT substr(data, 8 * count - 7, 8), coalesce(utc_offset, 0), received
    FROM {_LAST_CHUNK}
"""


class CannotPlot(Exception):
    """The request cannot be met. The text says what to ask for instead."""


def read_series(
    reader: JournalReader,
    stream: int,
    *,
    fields: Sequence[str] = (),
    since: int | None = None,
    until: int | None = None,
    last: int | None = None,
    slices: int = 1000,
) -> dict[str, Any]:
    """The JSON object for a plot. Times are given in microseconds.

    `last` is a length of time that ends with the stream's newest record. With no
    times at all, the range covers every record whose time is plausible.
    """
    history = _History(reader, stream)
    available = history.fields()
    names = list(dict.fromkeys(fields)) or list(available)[:USUAL_FIELDS]
    if len(names) > MOST_FIELDS:
        raise CannotPlot(f"choose at most {MOST_FIELDS} fields")
    for name in names:
        if name not in available:
            raise CannotPlot(f"the stream has no field {name[:80]!r} to plot")
    span = history.span(since, until, last)
    times, columns, singles = history.read(span, names)
    if times and (min(times) < span.start or max(times) >= span.stop):
        inside = list(map(span.__contains__, times))
        times = array("q", compress(times, inside))
        columns = [array("d", compress(each, inside)) for each in columns]
    if not all(map(le, times, islice(times, 1, None))):
        order = sorted(range(len(times)), key=times.__getitem__)
        times = array("q", map(times.__getitem__, order))
        columns = [array("d", map(each.__getitem__, order)) for each in columns]
    thinner = Thinner(times, span, slices, history.gaps(span))
    return {
        "since": time_text(span.start),
        "until": time_text(span.stop),
        "earlier": time_text(history.last_before(span.start)),
        "later": time_text(history.first_from(span.stop)),
        "records": len(times),
        "thinned": thinner.is_thinned,
        "available": list(available),
        "series": [
            {
                **available[name]._asdict(),
                "points": [
                    (time / 1000, _shortest(value) if name in singles else value)
                    for time, value in thinner.points(column)
                ],
            }
            for name, column in zip(names, columns, strict=True)
        ],
    }


def _is_alike(old: Field, now: Field) -> bool:
    """Whether old values may be drawn under today's unit. If not, they are a break."""
    gained_a_unit = not old.unit and old.type == now.type
    return old.type in _PLOTTED and (old.unit == now.unit or gained_a_unit)


class _History:
    """The queries about one stream."""

    def __init__(self, reader: JournalReader, stream: int) -> None:
        self._db = reader.db
        self._layouts = reader.decoder.layouts
        self._stream = stream
        self._widest = 1
        self._fields: dict[str, Field] = {}

    def fields(self) -> dict[str, Field]:
        """All that have ever been fit to plot, as the stream last had them."""
        found = self._fields
        for (id,) in self._db.execute(_LAYOUTS, {"stream": self._stream}).fetchall():
            fields = self._layouts.get(id).fields
            self._widest = max(self._widest, len(fields))
            for field in fields:
                if field.type in _PLOTTED:
                    found.setdefault(field.name, field)
        return found

    def last_before(self, time: int) -> int | None:
        return max(filter(time.__gt__, self._near(_BEFORE, time)), default=None)

    def first_from(self, time: int) -> int | None:
        return min(filter(time.__le__, self._near(_FROM, time)), default=None)

    def _near(self, query: str, time: int) -> list[int]:
        """The times in chunks that span a time, and the one that `query` finds."""
        parameters = {"stream": self._stream, "time": time}
        [(found,)] = self._db.execute(query, parameters).fetchall()
        within, _, _ = self.read(range(time, time + 1), ())
        return [*within] if found is None else [*within, found]

    def span(self, since: int | None, until: int | None, last: int | None) -> range:
        if until is None:
            until = self._newest(may_be_wild=last is not None) + 1
        if since is None:
            since = self._oldest(until) if last is None else until - last
        since = max(since, EARLIEST - DAY)
        return range(since, max(until, since + 1))

    def _newest(self, *, may_be_wild: bool) -> int:
        """The latest plausible time, or else that of the record stored last."""
        for clock, offset, received in self._db.execute(
            _LAST_STORED, {"stream": self._stream}
        ).fetchall():
            stored: int = int.from_bytes(clock, "little", signed=True) - offset * SECOND
            plausible = range(_PLAUSIBLE, received + DAY)
            if may_be_wild and stored not in plausible:
                return stored  # A clock that is wrong can still be watched.
            latest = self.last_before(plausible.stop) or 0
            return latest if latest in plausible else stored
        return self.last_before(LATEST + DAY) or 0

    def _oldest(self, until: int) -> int:
        for time in (_PLAUSIBLE, EARLIEST - DAY):
            if (found := self.first_from(time)) is not None and found < until:
                return found
        return until - SECOND

    def gaps(self, span: range) -> list[tuple[int, int]]:
        return self._db.execute(
            "SELECT earliest, latest FROM epochs JOIN gaps ON gaps.epoch = epochs.id "
            "WHERE stream = ? AND earliest >= ? AND latest < ?",
            (self._stream, span.start, span.stop),
        ).fetchall()

    def read(
        self, span: range, names: Sequence[str]
    ) -> tuple["array[int]", list["array[float]"], set[str]]:
        """Times and values from the chunks in a span, and the 32-bit fields' names."""
        times = array("q")
        columns = [array("d") for _ in names]
        singles: set[str] = set()
        doubles: set[str] = set()
        for id, chunks in groupby(self._chunks(span), itemgetter(0)):
            layout = self._layouts.get(id)
            places = {
                field.name: index
                for index, field in enumerate(layout.fields)
                if field.name in names and _is_alike(field, self._fields[field.name])
            }
            for name, index in places.items():
                is_single = layout.rows.spec[index : index + 1] == "f"
                (singles if is_single else doubles).add(name)
            for clocks, rows in _in_bulk(chunks, layout):
                times.extend(clocks)
                found = _columns(layout, rows, list(places.values()))
                by_name = dict(zip(places, found, strict=True))
                for name, column in zip(names, columns, strict=True):
                    column.extend(by_name.get(name, repeat(math.nan, len(rows))))
        return times, columns, singles - doubles

    def _chunks(self, span: range) -> Iterator[tuple[int, int, int, bytes]]:
        with transaction(self._db):
            found, records = self._db.execute(
                _OVERLAPPING,
                {"stream": self._stream, "earliest": span[0], "latest": span[-1]},
            ).fetchone()
        if records > MOST_RECORDS:
            raise CannotPlot(
                f"this range holds more than {MOST_RECORDS:,} records; choose a "
                "shorter one, or download it"
            )
        positions = sorted(json.loads(found))
        # A few at a time, since a long read would keep SQLite's log growing.
        step = max(
            int(_VALUES_AT_ONCE * len(positions) / (records * self._widest + 1)), 1
        )
        for start in range(0, len(positions), step):
            yield from self._db.execute(
                f"SELECT layout, count, coalesce(utc_offset, 0) * {SECOND}, data "
                "FROM json_each(?) CROSS JOIN chunks ON position = value",
                (json.dumps(positions[start : start + step]),),
            ).fetchall()


def _in_bulk(
    chunks: Iterable[tuple[int, int, int, bytes]], layout: Layout
) -> Iterator[tuple[list[int], list[bytes]]]:
    """The times and rows of chunks, gathered so that they decode quickly."""
    most = _VALUES_AT_ONCE // (len(layout.fields) + 1)
    times: list[int] = []
    rows: list[bytes] = []
    for _, count, shift, data in chunks:
        if count == 1:  # The commonest kind, and a day may hold 86,400.
            times.append(int.from_bytes(data[:8], "little", signed=True) - shift)
            rows.append(data[8:])
        else:
            clocks, more = decode_data(data, count, layout.rows)
            times += [clock - shift for clock in clocks]
            rows += more
        if len(rows) >= most:
            yield times, rows
            times, rows = [], []
    yield times, rows


def _columns(
    layout: Layout, rows: Sequence[bytes], indexes: Sequence[int]
) -> list[Iterable[float]]:
    if isinstance(layout.rows, BinaryRows):
        data = b"".join(rows)
        return [_binary_column(layout.rows, data, index) for index in indexes]
    records: Sequence[Any] = layout.rows.decode(rows)
    return [
        [math.nan if value is None else value for value in map(itemgetter(i), records)]
        for i in indexes
    ]


def _binary_column(rows: BinaryRows, data: bytes, index: int) -> Iterable[float]:
    """One field, without the cost of decoding the others."""
    numbers = rows.spec.rstrip("?")
    offset = struct.calcsize(">" + numbers[:index])
    if index >= len(numbers):
        byte, bit = divmod(index - len(numbers), 8)
        return [each >> bit & 1 for each in data[offset + byte :: rows.size]]
    code = f">{offset}x{numbers[index]}"
    padded = f"{code}{rows.size - struct.calcsize(code)}x"
    return [value for (value,) in struct.iter_unpack(padded, data)]


def _shortest(value: float | None) -> float | None:
    return None if value is None else shortest_singles([value])[0]
