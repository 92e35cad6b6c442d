"""Records for the tests of every format."""

import math
from datetime import timedelta

from datalogd.records import Batch, Field, FieldType, Record, Stream
from tests.support.fakes import NOW

LATER = NOW + timedelta(microseconds=500)
FLOATS = [0.0, 0.2, 537.0, math.nan, math.inf, -math.inf, None, 1.7e308, 1.7e308]


def column(type, values, name="x", unit="", station="12", **more):
    """A batch of one field."""
    stream = Stream("field", station, "hourly", (Field(name, type, unit),), "ldep")
    more = {"number": 7, "received": LATER, "id": "ab12", **more}
    return Batch(stream, [Record(time=NOW, values=(each,), **more) for each in values])


def floats(**values):
    """A batch of one record."""
    fields = [Field(name, FieldType.FLOAT) for name in values]
    stream = Stream("field", "12", "hourly", fields, "ldep")
    return Batch(stream, [Record(7, NOW, tuple(values.values()))])
