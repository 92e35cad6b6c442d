from twisted.trial.unittest import SynchronousTestCase

from datalogd.daemon.clock import ClockWatch
from tests.support.fakes import capture_log, clock_at


class ClockWatchTests(SynchronousTestCase):
    def setUp(self):
        self.clock, self.monotonic, self.steps = clock_at(), 0, []
        self.clock.callFromThread = lambda function, *a, **k: function(*a, **k)
        ClockWatch(self.clock, self.steps.append, lambda: self.monotonic).install()

    def let_pass(self, seconds):
        self.monotonic += seconds
        self.clock.rightNow += seconds
        self.clock.seconds()
        self.clock.advance(0)

    def test_timers_keep_their_delays_from_before_and_after_a_step(self):
        lines = capture_log(self)
        for step in (-3600, 10**9):
            fired = []
            self.clock.callLater(10, fired.append, "before")
            self.clock.rightNow += step
            self.clock.callLater(10, fired.append, "after")
            self.assertEqual(self.clock.seconds(), self.clock.rightNow)
            self.let_pass(9)
            self.assertEqual(fired, [])
            self.let_pass(1)
            self.assertEqual(fired, ["before", "after"])
        self.assertEqual(self.steps, [-3600, 10**9])
        self.assertEqual(lines[0], "this host's clock stepped by -3600.0 s")

    def test_a_long_sleep_is_no_step(self):
        self.let_pass(10**6)
        self.assertEqual(self.steps, [])
