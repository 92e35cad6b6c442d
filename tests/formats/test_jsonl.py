"""Records as lines of JSON."""

import json

from hypothesis import given, strategies
from twisted.trial.unittest import SynchronousTestCase

from datalogd.formats.jsonl import JsonLines, json_line, json_lines, json_record
from datalogd.records import Batch, FieldType
from tests.formats.examples import FLOATS, LATER, column, floats
from tests.support.properties import quick


class JsonTests(SynchronousTestCase):
    def lines(self, batch):
        """The lines, which must be the same whichever way they are made."""
        lines = [json_line(json_record(batch.stream, each)) for each in batch.records]
        self.assertEqual(list(json_lines(batch)), lines)
        self.assertEqual(list(JsonLines().lines(batch)), lines)
        return lines

    def test_the_shape(self):
        self.assertEqual(
            self.lines(column(FieldType.TEXT, ["°C"], number=None)),
            [
                '{"id": "ab12", "protocol": "ldep", "source": "field", '
                '"station": "12", "table": "hourly", "number": null, '
                '"time": "2026-01-05T09:30:00Z", '
                '"received": "2026-01-05T09:30:00.000500Z", "values": {"x": "°C"}}'
            ],
        )

    def test_values_are_strict_json(self):
        for type, values, expected in [
            (
                FieldType.FLOAT,
                FLOATS,
                '0.0 0.2 537.0 null "Infinity" "-Infinity" null 1.7e+308 1.7e+308',
            ),
            (FieldType.INTEGER, [2**63 - 1, None], "9223372036854775807 null"),
            (FieldType.BOOLEAN, [True, False, None], "true false null"),
            (FieldType.TIMESTAMP, [LATER, None], '"2026-01-05T09:30:00.000500Z" null'),
            (FieldType.TEXT, ["\0\n\u2028", None], r'"\u0000\n\u2028" null'),
        ]:
            lines = self.lines(column(type, values))
            found = [line.partition('{"x": ')[2].removesuffix("}}") for line in lines]
            self.assertEqual(" ".join(found), expected)

    def test_no_fields_and_no_records(self):
        (line,) = self.lines(floats())
        self.assertEqual(json.loads(line)["values"], {})
        self.assertEqual(self.lines(Batch(floats().stream, [])), [])

    @quick
    @given(strategies.text(), strategies.text())
    def test_any_text_is_read_back_from_one_line(self, name, text):
        batch = column(FieldType.TEXT, [text], name + "%", station=name, id=text)
        (line,) = self.lines(batch)[0].splitlines()
        self.assertEqual(json.loads(line)["values"], {name + "%": text})
