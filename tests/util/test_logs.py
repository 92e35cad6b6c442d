from twisted.trial.unittest import SynchronousTestCase

from datalogd._util.logs import RateLimitedLog, describe
from tests.support.fakes import capture_log, clock_at


class LogTests(SynchronousTestCase):
    def setUp(self):
        self.lines = capture_log(self)
        self.clock = clock_at()
        self.log = RateLimitedLog("datalogd.test", self.clock)

    def test_repeats_are_left_out_and_counted(self):
        for second in range(61):
            self.log.warn("down for {seconds}", seconds=second)
            self.clock.advance(1)
        self.assertEqual(
            self.lines, ["down for 0", "down for 60 (59 like this left out)"]
        )

    def test_a_recovery_is_logged_whenever_its_failure_was(self):
        for error in "aab":
            self.log.warn("down: {error}", key=error, error=error)
            self.log.recovered("up")
        self.assertEqual(
            [line[:7] for line in self.lines], ["down: a", "up", "down: b", "up"]
        )

    def test_common_fields_are_in_every_event_unless_it_has_its_own(self):
        log = RateLimitedLog("datalogd.test", self.clock, source="field")
        log.warn("{source}: down")
        log.recovered("{source}: up")
        log.info("{source}: moved", source="lab")
        self.assertEqual(self.lines, ["field: down", "field: up", "lab: moved"])

    def test_endless_keys_cannot_flood(self):
        for station in range(10_000):
            self.log.info("station {station}", key=station, station=station)
        self.assertEqual(len(self.lines), 20)

    def test_an_error_is_one_printable_line(self):
        self.assertEqual(describe(OSError("a\r\nb\x1b[2J\0")), r"a b\x1b[2J\x00")
        self.assertEqual(describe(TimeoutError()), "TimeoutError")
