"""The one JSON shape of a record."""

import json
import math
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from datalogd.records import Batch, Record, Stream, Value
from datalogd.times import format_time

_encode = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, check_circular=False
).encode


def json_value(value: Value) -> bool | int | float | str | None:
    """A value as strict JSON can hold it."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, datetime):
        return format_time(value)
    return value


def json_record(stream: Stream, record: Record) -> dict[str, Any]:
    """A record as a JSON object."""
    return {
        "id": record.id,
        "protocol": stream.protocol,
        "source": stream.source,
        "station": stream.station,
        "table": stream.table,
        "number": record.number,
        "time": format_time(record.time),
        "received": json_value(record.received),
        "values": {
            field.name: json_value(value)
            for field, value in zip(stream.fields, record.values, strict=True)
        },
    }


def json_line(item: object) -> str:
    """Strict JSON on one line, whatever a reader takes for the end of a line."""
    line = _encode(item)
    if not line.isascii():
        for separator in "\x85\u2028\u2029":
            line = line.replace(separator, f"\\u{ord(separator):04x}")
    return line


def json_lines(batch: Batch) -> Iterator[str]:
    """Each record as a line of JSON, without a line ending."""
    for record in batch.records:
        yield json_line(json_record(batch.stream, record))
