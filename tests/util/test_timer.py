from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from datalogd._util.timer import Timer


class TimerTests(SynchronousTestCase):
    def setUp(self):
        self.clock, self.calls = Clock(), []
        self.timer = Timer(self.clock)

    def test_a_new_call_replaces_the_pending_one(self):
        self.timer.start(1, self.calls.append, "first")
        self.timer.start(2, self.calls.append, "second")
        self.clock.advance(1)
        self.assertEqual((self.calls, self.timer.pending), ([], True))
        self.clock.advance(1)
        self.assertEqual((self.calls, self.timer.pending), (["second"], False))

    def test_cancelling_is_safe_at_any_time(self):
        self.timer.cancel()
        self.timer.start(1, self.calls.append, "never")
        self.timer.cancel()
        self.timer.cancel()
        self.assertEqual(
            (self.clock.getDelayedCalls(), self.timer.pending), ([], False)
        )

    def test_a_call_can_start_the_next(self):
        self.timer.start(1, self.timer.start, 1, self.calls.append, "next")
        self.clock.advance(1)
        self.assertTrue(self.timer.pending)
        self.clock.advance(1)
        self.assertEqual(self.calls, ["next"])
