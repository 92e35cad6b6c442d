"""Records as CSV."""

import csv
import io

from hypothesis import given, strategies
from twisted.trial.unittest import SynchronousTestCase

from datalogd.formats.csv import CsvTable, safe_text
from datalogd.records import Batch, FieldType
from tests.formats.examples import FLOATS, LATER, column, floats
from tests.support.properties import quick


def text_of(table, batch):
    return "".join(table.lines(batch))


def parsed(text):
    return list(csv.reader(io.StringIO(text, newline=""), strict=True))


class CsvTests(SynchronousTestCase):
    def test_values(self):
        for type, values, expected in [
            (
                FieldType.FLOAT,
                FLOATS,
                "0.0|0.2|537.0|NaN|Infinity|-Infinity||1.7e+308|1.7e+308",
            ),
            (FieldType.INTEGER, [-(2**63), None], "-9223372036854775808|"),
            (FieldType.BOOLEAN, [True, False, None], "true|false|"),
            (FieldType.TIMESTAMP, [LATER, None], "2026-01-05T09:30:00.000500Z|"),
            (FieldType.TEXT, ["100%s", None, "=1"], "100%s||'=1"),
        ]:
            rows = parsed(text_of(CsvTable(["x"]), column(type, values)))
            self.assertEqual("|".join(row[-1] for row in rows), expected)

    def test_formulas_are_disarmed_and_numbers_left_alone(self):
        for text in ("=1+1", "+A1", "-1+1", "@SUM(1)", " =1", "\tx", "\rx"):
            self.assertEqual(safe_text(text), "'" + text)
        for text in ("-1", "+1.5e-3", "a=1", ""):
            self.assertEqual(safe_text(text), text)
        self.assertEqual(safe_text("\0=1"), "'␀=1")

    def test_no_separator_starts_a_new_cell(self):
        for text in ("a;=1", "a\t=1", "a,=1"):
            row = text_of(CsvTable(["x"]), column(FieldType.TEXT, [text]))
            self.assertTrue(row.endswith(f',"{text}"\r\n'), row)

    def test_headings_are_distinct_and_safe(self):
        (header,) = parsed(CsvTable(["time", "time_2", "=x", "'=x", "T(1,2)"]).header())
        self.assertEqual(header[7:], ["time_3", "time_2", "'=x", "'=x_2", "T(1,2)"])

    def test_values_land_under_their_headings(self):
        table = CsvTable(["a", "b", "c"])
        for batch, cells in [
            (floats(c=3.0, a=1.0), "1.0,,3.0"),
            (floats(b=2.0), ",2.0,"),
            (floats(), ",,"),
        ]:
            self.assertEqual(
                text_of(table, batch),
                f"2026-01-05T09:30:00Z,field,12,hourly,7,,,{cells}\r\n",
            )
        self.assertEqual(text_of(table, Batch(batch.stream, [])), "")

    @quick
    @given(strategies.text(), strategies.text(), strategies.text())
    def test_any_text_is_read_back(self, station, id, text):
        batch = column(FieldType.TEXT, [text], station=station, id=id)
        (row,) = parsed(text_of(CsvTable(["x"]), batch))
        self.assertEqual([row[2], *row[6:]], [*map(safe_text, (station, id, text))])
