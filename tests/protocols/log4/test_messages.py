"""The tables and examples of the specification's sections 7 and 8."""

from datetime import datetime

from twisted.trial.unittest import SynchronousTestCase

from datalogd.protocols.log4 import messages
from datalogd.protocols.log4.errors import BadData
from datalogd.protocols.log4.messages import Alarm, AlarmType, Sampling
from tests.protocols.log4 import examples

EXAMPLE = Sampling(7, AlarmType.BOTH, [Alarm(1, True, 0x456789AB), Alarm(0, True, 291)])


class MessageTests(SynchronousTestCase):
    def test_the_sampling_example(self):
        self.assertEqual(EXAMPLE.encode(), examples.SAMPLING)
        self.assertEqual(messages.read_sampling(examples.SAMPLING), EXAMPLE)

    def test_every_bit_of_the_alarm_mask(self):
        for channel in range(16):
            for high in (False, True):
                mask = bytearray(4)
                mask[channel // 4] = 1 << (channel % 4 * 2 + high)
                sampling = Sampling(1, alarms=[Alarm(channel, high, -2)])
                data = bytes.fromhex(f"01 01000000 00 01000000 {mask.hex()} FEFFFFFF")
                self.assertEqual(sampling.encode(), data)
                self.assertEqual(messages.read_sampling(data), sampling)

    def test_sampling_of_19_bytes(self):
        data = bytes.fromhex("01 E8030000 02 01000000 00000000 0102030405")
        self.assertEqual(messages.read_sampling(data), Sampling(1000, AlarmType.VISUAL))

    def test_sampling_that_cannot_be_sent(self):
        self.assertRaises(ValueError, Sampling, 2**32)
        for alarms in [[(16, 0, 0)], [(0, 0, 2**31)], [(0, 1, 1), (0, 1, 2)]]:
            alarms = [Alarm(*each) for each in alarms]
            self.assertRaises(ValueError, Sampling, 1, alarms=alarms)

    def test_the_channels_example(self):
        self.assertEqual(
            messages.read_channels(examples.EXAMPLE_CHANNELS),
            (
                ("current", "A", -6, 2, True),
                ("voltage", "V", -3, 2, False),
                ("power", "W", -9, 4, True),
            ),
        )

    def test_channel_3_of_a_poe_is_its_second_current(self):
        channels = messages.read_channels(examples.POE_CHANNELS)
        self.assertEqual((channels[0].name, channels[3].name), ("current1", "current2"))

    def test_every_scale(self):
        channels = messages.read_channels(b"+1pV,+2nV,+3uV,+4mV,+50V,+6kV,+8MV,+9GV")
        self.assertEqual(
            [each.to_amount(1) for each in channels],
            [1e-12, 1e-9, 1e-6, 1e-3, 1, 1e3, 1e6, 1e9],
        )

    def test_identity_with_and_without_byte_5(self):
        for gap in (b"", b"\0", b"\x0c", b"\xff"):
            self.assertEqual(
                messages.read_identity(b"\x04\x03\x02\x01\x09" + gap + b"Log4:2.1\0"),
                (0x01020304, 9, "Log4", "2.1"),
            )
        self.assertEqual(messages.read_identity(b"\x07\0\0\0\x01"), (7, 1, "", ""))

    def test_the_range_of_the_clock(self):
        for reading, data in [
            (datetime(2012, 1, 1), "DC07 01 01 00 00 00"),
            (datetime(2075, 12, 31, 23, 59, 59), "1B08 0C 1F 17 3B 3B"),
        ]:
            self.assertEqual(messages.encode_date_time(reading), bytes.fromhex(data))
            self.assertEqual(messages.read_date_time(bytes.fromhex(data)), reading)
        for year in (2011, 2076):
            with self.assertRaises(ValueError):
                messages.encode_date_time(datetime(year, 1, 1))

    def test_data_that_does_not_fit(self):
        for read, data in [
            (messages.read_identity, b"1234"),
            (messages.read_channels, b"-4xI"),
            (messages.read_sampling, examples.SAMPLING[:13]),
            (messages.read_sampling, examples.SAMPLING[:19]),
            (messages.read_sampling, b"\x04" * 14),
            (messages.read_date_time, bytes(7)),
            (messages.read_date_time, b"1"),
            (messages.read_baud_rate, b"1"),
            (messages.read_baud_rates, b"9600,\xb2"),
            (messages.read_streaming_mode, b"\x02"),
        ]:
            self.assertRaises(BadData, read, data)
