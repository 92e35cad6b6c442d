"""Setting up a simulated meter, and keeping it going."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

from twisted.trial.unittest import SynchronousTestCase

from datalogd.protocols.log4.messages import Alarm, AlarmType, Sampling
from datalogd.protocols.log4.options import Limit
from tests.protocols.log4 import examples
from tests.protocols.log4.bench import Bench
from tests.protocols.log4.examples import KEEP_ALIVE, packet
from tests.support.fakes import NOW, capture_log

SET_SAMPLING = b":\x01\x06"


def steps(bench):
    return {b.time - a.time for a, b in pairwise(bench.sink.records)}


class StreamingTests(SynchronousTestCase):
    def test_by_default_nothing_is_changed(self):
        bench = Bench().run(5.25)
        self.assertEqual(
            bench.sent,
            examples.GET_ID + examples.GET_CHANNELS + examples.START + KEEP_ALIVE * 11,
        )

    def test_every_kind_of_meter_at_full_rate(self):
        for model in ("usb", "poe"):
            for firmware in (1, 2):
                meter = {"model": model, "firmware": firmware, "count": 2500}
                bench = Bench(meter, period_ms=1).run(5)
                self.successResultOf(bench.meter.finished)
                self.assertEqual(len(bench.sink.records), 2500)
                self.assertEqual(steps(bench), {timedelta(milliseconds=1)})
                self.assertEqual(bench.stations, ["4001"])
                self.assertEqual(dict(bench.factory.counters), {})
                self.assertIsNone(bench.factory.problem)

    def test_a_long_period_is_left_to_run(self):
        for firmware in (1, 2):
            bench = Bench({"firmware": firmware}, period_ms=10_000).run(32)
            self.assertEqual(len(bench.sink.records), 3)
            self.assertEqual(bench.sent.count(examples.GET_ID), 1)

    def test_a_meter_without_an_identity(self):
        bench = Bench({"count": 50}, {"no-id": 1}).run(7)
        self.assertEqual((bench.stations, len(bench.sink.records)), (["bench"], 50))

    def test_faults_cost_only_the_samples_that_they_hit(self):
        faults = {"noise": 0.1, "bad-time": 0.01, "busy": 0.3, "stall": 0.2}
        bench = Bench({"count": 3000, "period_ms": 2}, faults).run(40)
        bad = bench.meter.faults.counters["bad-time"]
        self.assertEqual(len(bench.sink.records), 3000 - bad)
        self.assertEqual(sum(len(each.data) for each in bench.sink.rejects), 23 * bad)
        self.assertGreater(bench.factory.counters["streams_restarted"], 0)

    def test_truncated_samples_are_not_invented(self):
        bench = Bench({"count": 5000, "period_ms": 1}, {"truncate": 0.05}).run(6)
        cut = bench.meter.faults.counters["truncate"]
        self.assertEqual(len(bench.sink.records), 5000 - cut)
        self.assertTrue(all(4.9 < each.values[1] < 5.1 for each in bench.sink.records))

    def test_another_meter_after_a_silence_on_the_same_link(self):
        for seconds in (2.25, 3, 4, 5, 6, 7):
            for firmware in (1, 2):
                bench = Bench({"count": 5}, period_ms=20).run(1)
                bench.cut = True
                bench.run(seconds).fit(serial_number=9, firmware=firmware)
                bench.cut = False
                bench.run(6)
                stations = [
                    b.stream.station for b in bench.sink.batches for _ in b.records
                ]
                self.assertEqual(stations.count("4001"), 5)
                self.assertEqual(bench.stations, ["4001", "9"])
                self.assertEqual(bench.meter.sampling.period_ms, 20)

    def test_samples_that_were_stopped_on_purpose_stay_stopped(self):
        bench = Bench().run(1)
        bench.host.set_streaming_mode(False)
        count = len(bench.run(1).sink.records)
        self.assertEqual(len(bench.run(6).sink.records), count)
        bench.host.set_streaming_mode(True)
        self.assertGreater(len(bench.run(1).sink.records), count)


class SettingTests(SynchronousTestCase):
    def test_the_example_from_amperes_and_volts(self):
        limits = [Limit("voltage", True, 1164413.355), Limit("current", True, 0.000291)]
        bench = Bench(period_ms=7, alarms=limits).run(0.5)
        self.assertIn(packet(6, examples.SAMPLING), bench.sent)

    def test_what_is_not_configured_is_kept(self):
        alarms = [Alarm(1, False, 4750)]
        for options, expected in [
            ({"period_ms": 5}, Sampling(5, AlarmType.VISUAL, alarms)),
            ({"alarms": ()}, Sampling(50, AlarmType.VISUAL)),
            ({"alarm_type": AlarmType.NONE}, Sampling(50, AlarmType.NONE, alarms)),
        ]:
            bench = Bench(**options)
            bench.meter.sampling = Sampling(50, AlarmType.VISUAL, alarms)
            self.assertEqual(bench.run(0.5).meter.sampling, expected)

    def test_settings_that_are_right_are_not_sent(self):
        self.assertNotIn(SET_SAMPLING, Bench(period_ms=100).run(1).sent)

    def test_an_impossible_alarm_is_shown_and_costs_nothing_else(self):
        for limit, reason in [
            (Limit("current2", True, 1), "no channel 'current2'"),
            (Limit("power", True, 5), "2.147483647 W at most"),
        ]:
            bench = Bench(period_ms=10, alarms=[limit]).run(1)
            self.assertIn(reason, bench.factory.problem)
            self.assertEqual(steps(bench), {timedelta(milliseconds=10)})
            bench.port.loseConnection()
            self.assertIsNone(bench.factory.problem)

    def test_the_clock_is_set_in_its_zone_as_a_second_begins(self):
        now = NOW + timedelta(seconds=0.5)
        bench = Bench(zone="Europe/Oslo", now=now, time_set_tolerance=2).run(2)
        self.assertIn(packet(8, bytes.fromhex("EA07 01 05 0A 1E 01")), bench.sent)
        self.assertEqual(bench.sink.records[0].time, NOW + timedelta(seconds=1.1))
        self.assertEqual(bench.factory.counters["clocks_set"], 1)

    def test_which_clocks_are_set(self):
        for offset, sets in [(0, 0), (5, 0), (-5, 0), (6, 1), (-6, 1), (-1.7e9, 1)]:
            bench = Bench({"clock_offset": offset}, time_set_tolerance=5).run(1)
            self.assertEqual(bench.meter.counters["clock_sets"], sets)

    def test_a_host_that_booted_in_the_past_sets_no_clock(self):
        log = capture_log(self)
        now = datetime(2015, 1, 1, tzinfo=UTC)
        bench = Bench({"clock_offset": 3.5e8}, now=now, time_set_tolerance=2).run(1)
        self.assertEqual(bench.meter.counters["clock_sets"], 0)
        self.assertIn("not setting any device's clock", "".join(log))
        self.assertTrue(bench.sink.records)

    def test_the_clock_follows_the_ends_of_summer_time(self):
        for day, offset in [((10, 25), 7200), ((3, 29), 3600)]:
            now = datetime(2026, *day, 0, 59, 55, tzinfo=UTC)
            meter = {"clock_offset": offset, "period_ms": 700}
            bench = Bench(meter, zone="Europe/Oslo", now=now, time_set_tolerance=2)
            self.assertEqual(bench.run(10).meter.counters["clock_sets"], 1)
            self.assertEqual(steps(bench), {timedelta(milliseconds=700)})
            self.assertEqual(bench.sink.records[-1].utc_offset, 10800 - offset)
