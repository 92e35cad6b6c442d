from twisted.trial.unittest import SynchronousTestCase

from datalogd.protocols.ldep.explain import explain
from tests.protocols.ldep.examples import SEC15, SEC15_ACK, SEC15_STANDARD, rtms


class ExplainTests(SynchronousTestCase):
    def test_the_example_pasted_without_its_line_ending(self):
        (found,) = explain(SEC15[:-2])
        self.assertEqual(
            dict(found.details),
            {
                "station": "Lgr",
                "table": "Sec15",
                "number": "123456",
                "time": "1993-12-08 15:02:00",
                "Battery_V": "13.5 (float)",
                "Temp": "72.123 (float)",
                "acknowledgement": "Lgr,Sec15,123456",
            },
        )

    def test_each_part_of_a_conversation_has_its_place_and_its_reason(self):
        open_string = rtms(b"a CHAR(9)", b"'x")
        parts = [
            (SEC15_STANDARD, "Standard record", None),
            (SEC15_ACK, "acknowledgement", None),
            (rtms(b"a CHAR(9)", b"'x\r\ny'"), "RTMS record", None),
            (open_string, "bad line", "no closing quote"),
            (open_string, "bad line", "no closing quote"),
            (rtms(b"a INTEGER", b"1.5"), "bad line", "'1.5' is not a whole number"),
            (b"x" * 300_000 + b"\r\n", "bad line", "longer than 256 KiB"),
            (open_string, "bad line", "no closing quote"),
        ]
        offset = 0
        found = explain(b"".join(data for data, _, _ in parts))
        for each, (data, summary, problem) in zip(found, parts, strict=True):
            self.assertEqual((each.offset, each.data), (offset, data))
            self.assertEqual(
                (each.summary, bool(each.problem)), (summary, bool(problem))
            )
            self.assertIn(problem or "", each.problem or "")
            offset += len(data)
