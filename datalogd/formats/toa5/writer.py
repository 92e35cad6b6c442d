"""Writing records as a TOA5 table."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta

from datalogd.formats.csv import quoted, safe_text
from datalogd.formats.templates import Spelling, Template, by_attribute
from datalogd.records import (
    Batch,
    Field,
    FieldType,
    Record,
    Stream,
    Value,
    distinct_names,
)

_CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f\u2028\u2029]")
# Some readers join a name to its unit with / or [], and refuse names that hold them.
_JOINERS = str.maketrans("/[]", "_()")

_TOA5 = Spelling(
    missing='"NAN"',
    true="-1",
    false="0",
    nan='"NAN"',
    infinity='"INF"',
    minus_infinity='"-INF"',
    text=lambda text: quoted(safe_text(text)),
    time=lambda time: f'"{time}"',
)


def record_number(record: Record) -> int | None:
    """The ``RECORD`` cell: the record's number, or else its position in the journal."""
    return record.position if record.number is None else record.number


class Toa5Table:
    """One stream's table, with times as the station's clock showed them.

    `versions` holds the stream once for each list of fields that it has had. A
    field whose type or unit changed gets a second column.
    """

    def __init__(self, versions: Sequence[Stream]) -> None:
        self._stream = versions[0]
        self._fields = list({field: None for each in versions for field in each.fields})
        self._templates = {each.fields: self._prepare(each.fields) for each in versions}

    def header(self) -> str:
        """The four lines: the station and table, names, units and processing."""
        stream, fields = self._stream, self._fields
        source, station, table = map(_heading, stream.key)
        names = distinct_names(
            (_heading(field.name.translate(_JOINERS)) for field in fields),
            taken=("TIMESTAMP", "RECORD"),
        )
        # Leave out our release number, since a changed header would start a new file.
        model = _heading(stream.protocol)
        lines = [
            ["TOA5", station, model, "", "datalogd", source, "", table],
            ["TIMESTAMP", "RECORD", *names],
            ["TS", "RN", *(_heading(field.unit) for field in fields)],
            [""] * (2 + len(fields)),
        ]
        return "".join(",".join(map(quoted, line)) + "\r\n" for line in lines)

    def lines(self, batch: Batch) -> Iterable[str]:
        """A line for each record. Columns that the batch lacks hold ``"NAN"``."""
        records, fields = batch.records, batch.stream.fields
        if not records:
            return ()
        columns = by_attribute(records)
        values, numbers = columns.values, columns.number
        if FieldType.TIMESTAMP in [field.type for field in fields]:
            values = map(_local_values, records)
        if None in numbers:
            numbers = list(map(record_number, records))
        times = [record.local_time for record in records]
        return self._templates[fields].fill(values, times, _TOA5.numbers(numbers))

    def _prepare(self, fields: Sequence[Field]) -> Template:
        indexes = {field: index for index, field in enumerate(fields)}
        cells = ["%s" if field in indexes else _TOA5.missing for field in self._fields]
        return Template(
            ",".join(['"%s"', "%s", *cells]) + "\r\n",
            [
                (indexes[field], _TOA5.speller(field.type))
                for field in self._fields
                if field in indexes
            ],
        )


def _heading(text: str) -> str:
    """Safe text without line breaks, since readers count the header in lines."""
    return safe_text(_CONTROL.sub(" ", text))


def _local_values(record: Record) -> list[Value]:
    shift = timedelta(seconds=record.utc_offset or 0)
    return [
        value.astimezone(UTC).replace(tzinfo=None) + shift
        if isinstance(value, datetime)
        else value
        for value in record.values
    ]
