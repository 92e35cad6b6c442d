"""The ``csv`` sink: CSV or TOA5 files."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from datalogd.formats.csv import CsvTable
from datalogd.formats.toa5 import Toa5Table, record_number
from datalogd.interfaces import IReactor
from datalogd.options import Options
from datalogd.records import Record, Stream
from datalogd.sinks import ThreadedSink
from datalogd.sinks.files.dialect import NUMBER, TIME, Dialect, Table
from datalogd.sinks.files.names import fields_part
from datalogd.sinks.files.sink import build_file_sink

_CELL = rb'(?:(?:"[^"]*+")++|[^",\r\n]*+)'


class Csv(Dialect):
    """A row is known by its record's id."""

    suffix = ".csv"
    row_start = re.compile(
        rb"%b(?:,%b){3},%b?,[^,]*,(?P<identity>%b)" % (TIME, _CELL, NUMBER, _CELL)
    )

    def table(self, stream: Stream) -> Table:
        table = CsvTable([field.name for field in stream.fields])
        return Table(table.header(), table.lines, fields_part(stream))


class Toa5(Dialect):
    """There is no column for an id, so a row is known by all that it says.

    Without a number under ``RECORD``, equal rows may be of different records.
    """

    suffix = ".dat"
    row_start = re.compile(
        rb'"%b",(?:(?P<identity>%b.*)|"NAN")' % (TIME, NUMBER), re.DOTALL
    )

    def table(self, stream: Stream) -> Table:
        table = Toa5Table([stream])
        return Table(table.header(), table.lines, fields_part(stream))

    def times(self, records: Sequence[Record]) -> list[datetime]:
        return [record.local_time for record in records]

    def numbers(self, records: Sequence[Record]) -> list[int]:
        return [record_number(record) or 0 for record in records]


def build_sink(reactor: IReactor, options: Mapping[str, Any]) -> ThreadedSink:
    """Make the sink from its table in the configuration."""
    table = Options.of(options)
    dialect = table.choice("dialect", ("csv", "toa5"), "csv")
    return build_file_sink(reactor, table, Toa5() if dialect == "toa5" else Csv())
