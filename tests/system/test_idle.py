"""A collector on an SD card must not wear it out by doing nothing."""

from twisted.trial.unittest import SynchronousTestCase

from tests.support.processes import free_port, wait_until
from tests.system.operating import Rig, Station, source
from tests.system.outage import wait_for_delivery

# Every timer runs a hundred times as fast, and a minute is noted as it passes.
HASTE = """
from twisted.internet import reactor
later = reactor.callLater
reactor.callLater = lambda delay, *a, **k: later(delay / 100, *a, **k)
def tick():
    print("a minute has passed")
    reactor.callLater(60, tick)
reactor.callLater(60, tick)
"""

SETTINGS = """
    [sinks.out]
    type = "csv"
    directory = "csv"
    timeout = "1d"

    [retention]
    max_age = "30d"
    max_size = "1GB"
"""


class IdleTests(SynchronousTestCase):
    def test_nothing_is_written_with_a_sink_retention_and_an_open_link(self):
        port = free_port()
        daemon = Rig(self, source("field", port) + SETTINGS)
        with (daemon.extras / "sitecustomize.py").open("a") as file:
            file.write(HASTE)
        daemon.start()
        station = Station(self, port).report(0, 10)
        wait_for_delivery(daemon, 10)

        def let_pass(minutes):
            until = daemon.log.count("a minute") + minutes
            wait_until(lambda: daemon.log.count("a minute") >= until, "time to pass")

        def written():
            files = [*daemon.data.iterdir(), *(daemon.directory / "csv").rglob("*")]
            lines = [line for line in daemon.log.splitlines() if "a minute" not in line]
            return lines, {path: path.stat().st_mtime_ns for path in files}

        let_pass(1)
        before = written()
        let_pass(5)
        self.assertEqual(written(), before)
        station.report(10)
        self.assertNotEqual(written(), before)
