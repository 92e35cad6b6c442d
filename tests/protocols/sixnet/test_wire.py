from twisted.trial.unittest import SynchronousTestCase

from datalogd.protocols.sixnet.wire import Command, Frame, Noise, Parser
from tests.protocols.sixnet import examples
from tests.protocols.sixnet.examples import ANY, HEX_NOP, REPORT, frame, sealed
from tests.support.fakes import splits


def frames(*pieces):
    parser = Parser()
    events = [event for piece in pieces for event in parser.feed(piece)]
    return [event for event in events if isinstance(event, Frame)]


class WireTests(SynchronousTestCase):
    def test_the_tests_own_crc_agrees_with_the_specification(self):
        for example in (REPORT, examples.ACK, examples.SHORT_NOP):
            self.assertEqual(sealed(example[1:-2]), example)

    def test_the_examples_both_ways_and_split_anywhere(self):
        for data, expected in [
            (REPORT, Frame(ANY, 1, 0, 5, 27, REPORT[10:-2])),
            (examples.ACK, Frame(1, ANY, 0, 5, 1, examples.ACK[10:-2])),
            (HEX_NOP, Frame(ANY, ANY, 0, 0x15, 0, lead=b"]")),
            (examples.SHORT_NOP, Frame(ANY, ANY, 0, 5, 0, short_header=True)),
            (examples.SHORT_ACK, Frame(ANY, ANY, 0, 5, 1, short_header=True)),
            (examples.SHORT_NAK, Frame(ANY, ANY, 0, 5, 2, short_header=True)),
        ]:
            self.assertEqual(expected.encode(), data)
            for pieces in splits(data):
                self.assertEqual(frames(*pieces), [expected])

    def test_stations_in_the_older_header(self):
        cases = {
            "00": 0,
            "7F": 127,
            "8080": 128,
            "BE7F": 15999,
            "C0": 0x6000,
            "FF": ANY,
        }
        for to_bytes, to in cases.items():
            for sender_bytes, sender in cases.items():
                data = sealed(
                    bytes.fromhex(f"08 {to_bytes} {sender_bytes} 01 02 00 AA")
                )
                expected = Frame(to, sender, 1, 2, 0, b"\xaa", short_header=True)
                self.assertEqual(expected.encode(), data)
                for pieces in splits(data):
                    self.assertEqual(frames(*pieces), [expected])

    def test_lengths_up_to_259_are_taken(self):
        self.assertEqual(len(frames(frame(Command.NOP, bytes(250)))), 1)
        self.assertEqual(frames(frame(Command.NOP, bytes(251))), [])

    def test_any_changed_bit_spoils_a_frame_but_not_the_next(self):
        for bit in range(len(REPORT) * 8):
            spoiled = (int.from_bytes(REPORT) ^ 1 << bit).to_bytes(len(REPORT))
            parser = Parser()
            events = parser.feed(spoiled + HEX_NOP) + parser.skip_false_start()
            found = [event.encode() for event in events if isinstance(event, Frame)]
            self.assertEqual(found, [HEX_NOP])

    def test_noise_is_counted_and_not_kept(self):
        parser = Parser()
        events = parser.feed(b"RING\r\n)\x03]00zz" * 1000 + REPORT)
        self.assertEqual(events[0], Noise(13_000))
        self.assertEqual((len(events), parser.waiting), (2, False))
