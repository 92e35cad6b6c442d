"""The values of a record as bytes.

These encodings are part of the journal's format, and record ids are digests of
them, so neither may change.
"""

import json
import math
import struct
from array import array
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import chain, groupby
from typing import Any, Protocol

from datalogd.records import Field, FieldType, Value
from datalogd.times import EARLIEST, LATEST, from_micros, to_micros

Values = tuple[Value, ...]

_SMALLEST_NORMAL_SINGLE = 2.0**-126
_BITS = [tuple(bool(byte >> bit & 1) for byte in range(256)) for bit in range(8)]
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class RowFormat(Protocol):
    """A way to hold each record's values in one string of bytes, its row."""

    spec: str
    """What `row_format` needs in order to make this format again."""
    separator: bytes
    """What stands between rows that are stored together."""

    def split(self, data: bytes, count: int) -> list[bytes]:
        """Take apart `count` rows that were joined with the separator."""

    def decode(self, rows: Sequence[bytes]) -> list[Values]:
        """The values in each row."""


def row_format(spec: str, fields: Sequence[Field]) -> RowFormat:
    """The format that `spec` names."""
    return JsonRows(fields) if spec == JsonRows.spec else BinaryRows(spec)


class BinaryRows:
    """Rows of one size, so that a protocol can pass on a device's own bytes.

    The spec has a `struct` code for each field, read big-endian. Booleans
    (``?``) come last, eight to a byte from the lowest bit; spare bits are zero.
    """

    separator = b""

    def __init__(self, spec: str) -> None:
        self.spec = spec
        self._numbers = spec.rstrip("?")
        self._booleans = len(spec) - len(self._numbers)
        codes = self._numbers + "B" * -(-self._booleans // 8)
        self._struct = struct.Struct(
            ">" + "".join(f"{len(list(run))}{code}" for code, run in groupby(codes))
        )
        self.size = self._struct.size

    def split(self, data: bytes, count: int) -> list[bytes]:
        size = self.size
        return [data[index * size : (index + 1) * size] for index in range(count)]

    def decode(self, rows: Sequence[bytes]) -> list[Values]:
        if not self.size or not rows:
            return [()] * len(rows)
        raw = list(zip(*map(self._struct.unpack, rows), strict=True))
        columns: list[Iterable[Value]] = [
            shortest_singles(column) if code == "f" else column
            for code, column in zip(self._numbers, raw, strict=False)
        ]
        for index in range(self._booleans):
            packed = raw[len(self._numbers) + index // 8]
            columns.append(map(_BITS[index % 8].__getitem__, packed))
        return list(zip(*columns, strict=True))


class JsonRows:
    """Rows of any values: each is an ASCII JSON array.

    A time stamp is in microseconds. Floats include NaN and Infinity.
    """

    spec = "json"
    separator = b"\n"

    def __init__(self, fields: Sequence[Field]) -> None:
        self._fields = fields
        self._stamps = [
            index
            for index, field in enumerate(fields)
            if field.type == FieldType.TIMESTAMP
        ]
        plain = {"boolean": bool, "float": float, "text": str}
        self._plain_types = [plain.get(field.type) for field in fields]

    def encode(self, values: Values) -> bytes:
        """A row. Raises ``ValueError`` if the values do not fit the fields."""
        if len(values) != len(self._fields):
            raise ValueError(f"{len(values)} values for {len(self._fields)} fields")
        if list(map(type, values)) != self._plain_types:
            values = tuple(map(_storable, self._fields, values))
        return _to_json(values).encode("ascii")

    def split(self, data: bytes, count: int) -> list[bytes]:
        return data.split(self.separator)

    def decode(self, rows: Sequence[bytes]) -> list[Values]:
        decoded: list[list[Any]] = json.loads(b"[%b]" % b",".join(rows))
        for index in self._stamps:
            for values in decoded:
                if values[index] is not None:
                    values[index] = from_micros(values[index])
        return list(map(tuple, decoded))


def _storable(field: Field, value: Value) -> Value:
    match field.type, value:
        case (_, None) | ("boolean", bool()) | ("text", str()):
            return value
        case "integer", int(number) if -(2**63) <= number < 2**63:
            return int(number)
        case "float", float(real):
            return real
        case "float", int(number) if number.bit_length() < 1024:
            return float(number)
        case "timestamp", datetime() as time if time.tzinfo is not None:
            if EARLIEST <= to_micros(time) <= LATEST:
                return to_micros(time)
    raise ValueError(f"the {field.type} field {field.name!r} cannot hold {value!r:.80}")


def shortest_singles(values: Sequence[float]) -> list[float]:
    """For each 32-bit float, the number with the fewest digits that rounds to it.

    So a device's 0.1 is 0.1 everywhere, and never 0.10000000149011612.
    """
    result = list(values)
    pending: Sequence[int] = range(len(values))
    # Six digits cover every shorter form too, except where precision runs out.
    tiny = any(0 < abs(value) < _SMALLEST_NORMAL_SINGLE for value in values)
    for digits in chain(range(1, 6) if tiny else (), range(6, 10)):
        exact = [values[index] for index in pending]
        rounded = list(map(float, (f"%.{digits}g " * len(exact) % (*exact,)).split()))
        wrong = []
        for index, short, single, value in zip(
            pending, rounded, array("f", rounded), exact, strict=True
        ):
            if single == value:
                result[index] = short
            elif not math.isnan(value):
                wrong.append(index)
        if not (pending := wrong):
            break
    return result
