from functools import partial

from twisted.trial.unittest import SynchronousTestCase

from datalogd.links.turns import Turns


class Reactor:
    """Unlike ``Clock``, it leaves what a timer schedules for the next turn."""

    now = 0

    def __init__(self):
        self.calls = []

    def seconds(self):
        return self.now

    def callLater(self, delay, call):  # noqa: N802
        self.calls.append(call)


class TurnsTests(SynchronousTestCase):
    def run_turns(self, sockets, seconds, count):
        """Which of some busy sockets are read in each turn."""
        reactor, turns = Reactor(), []
        host = Turns(reactor)

        def read(name):
            reactor.now += seconds
            turns[-1] += name

        reads = [partial(read, name) for name in sockets]
        for _ in range(count):
            turns.append("")
            for each in reads:
                host.read(each)
            calls, reactor.calls = reactor.calls, []
            for call in calls:
                call()
        return turns

    def test_a_busy_host_gets_a_slice_a_turn_and_all_its_links_are_read(self):
        turns = self.run_turns("abcde", 1 / 16, 5)
        self.assertEqual(turns, ["ab", "ab", "cd", "e", "ab"])

    def test_light_work_does_not_wait(self):
        self.assertEqual(self.run_turns("abc", 0.001, 3), ["abc"] * 3)

    def test_the_end_of_a_connection_is_passed_on(self):
        self.assertEqual(Turns(Reactor()).read(lambda: "done"), "done")
