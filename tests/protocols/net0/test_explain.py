"""Explaining a capture."""

import random

from twisted.trial.unittest import SynchronousTestCase

from datalogd.protocols.net0.explain import explain
from tests.protocols.net0.examples import ACK, DATA, EXAMPLE, NAK, frame


class ExplainTests(SynchronousTestCase):
    def test_the_example(self):
        [found] = explain(EXAMPLE)
        self.assertEqual((found.summary, found.problem), ("values", None))
        self.assertEqual(
            found.details,
            [
                ("CMD", "80H (acknowledgement required)"),
                ("NCO", "0"),
                ("data", "02 01 03"),
                ("SUM", "80H"),
                ("answer due", "ACK"),
            ],
        )

    def test_a_network(self):
        wire = frame(254, 1, 0x88, 7, data=DATA)
        details = dict(next(explain(wire, network=True)).details)
        self.assertEqual(
            [details[name] for name in ("DST", "SRC", "NCO", "answer due")],
            ["254 (broadcast)", "1", "7", "none"],
        )
        self.assertIn("--network", dict(next(explain(wire)).details)["note"])

    def test_a_conversation_with_faults(self):
        capture = b"hi" + frame(0x80, 0, wrong=1) + NAK + frame(0x40, 0)
        capture += frame(0x20, 0) + ACK + EXAMPLE[:4]
        self.assertEqual(
            [(each.offset, each.summary, each.problem) for each in explain(capture)],
            [
                (0, "not a frame", "there is no STX (02H)"),
                (2, "damaged frame", "SUM is 81H, but the bytes give 80H"),
                (7, "NAK", None),
                (8, "request", None),
                (13, "response", None),
                (18, "ACK", None),
                (19, "damaged frame", "it is cut short"),
            ],
        )

    def test_every_byte_is_explained_once(self):
        capture = random.Random(0).randbytes(50_000)
        for network in (False, True):
            parts = [each.data for each in explain(capture, network)]
            self.assertEqual(b"".join(parts), capture)
