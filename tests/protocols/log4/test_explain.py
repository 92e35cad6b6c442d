"""What ``datalogd decode log4`` says."""

import random

from twisted.trial.unittest import SynchronousTestCase

from datalogd.protocols.log4.explain import explain
from tests.protocols.log4 import examples
from tests.protocols.log4.examples import packet, sample


class ExplainTests(SynchronousTestCase):
    def test_good_packets(self):
        for data, summary, detail in [
            (examples.GET_ID, "GET_ID request", ("count", "0")),
            (examples.identity(), "GET_ID reply", ("serial number", "77")),
            (examples.START, "SET_STREAMING_MODE", ("streaming", "yes")),
            (packet(4, b"\x80\x25\0\0"), "SET_BAUD_RATE", ("baud rate", "9600")),
            (packet(5, b"1,2"), "GET_BAUD_RATES reply", ("baud rates", "1, 2")),
            (sample(), "SLAVE_DATA", ("current", "0.001234 A")),
            (sample(), "SLAVE_DATA", ("clock", "2026-01-05 09:30:00.000250")),
            (
                packet(6, examples.SAMPLING),
                "SET_SAMPLING",
                ("alarm", "channel 0 above 291"),
            ),
            (
                packet(3, examples.EXAMPLE_CHANNELS),
                "GET_CHANNELS reply",
                ("channel 1", "voltage, unsigned, 2 bytes, in steps of 1e-3 V"),
            ),
            (
                examples.error(5, b"wait"),
                "CMD_ERROR",
                ("error", "ERR_BUSY (0x05), the meter is busy: 'wait'"),
            ),
        ]:
            [found] = explain(data)
            self.assertEqual((found.summary, found.problem), (summary, None))
            self.assertIn(detail, found.details)

    def test_bad_ones(self):
        for data, reason in [
            (b"hello", "no start byte"),
            (sample()[:-1], "the capture ends"),
            (sample()[:-1] + b"x", "no stop byte"),
            (sample(us=1000), "over 999"),
            (packet(0x55), "no such command"),
            (packet(2, b"x"), "has no data"),
            (packet(8, bytes.fromhex("DB07 01 01 00 00 00")), "not 2011"),
        ]:
            [found] = explain(data)
            self.assertIn(reason, found.problem)

    def test_every_byte_is_accounted_for(self):
        dice = random.Random(3)
        capture = b"".join(
            packet(dice.randrange(20), dice.randbytes(dice.randrange(35)))[:cut]
            for cut in dice.choices([3, 9, None, None], k=2000)
        )
        position = 0
        for each in explain(capture):
            self.assertEqual(each.offset, position)
            position += len(each.data)
        self.assertEqual(position, len(capture))
