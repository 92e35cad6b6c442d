"""Wrong clocks, in stations and in the host."""

from datetime import UTC, datetime

from twisted.trial.unittest import SynchronousTestCase

from datalogd.journal import JournalReader
from tests.support.processes import free_port, wait_until
from tests.system.operating import Rig, Station, notebook, source

YEAR = 365 * 86_400
IN_2099 = int(datetime(2099, 1, 1, tzinfo=UTC).timestamp())
RETENTION = '[retention]\nmax_age = "30d"\n'


class ClockTests(SynchronousTestCase):
    def setUp(self):
        self.port = free_port()

    def test_wild_device_times_are_kept_flagged_and_delivered_in_order(self):
        daemon = Rig(self, source("field", self.port) + notebook() + RETENTION).start()
        Station(self, self.port).report(0, start=IN_2099).report(1, start=0).report(2)
        daemon.wait_for_note(2)
        daemon.stop()
        daemon.start().stop()
        years = [each["time"][:4] for each in daemon.list("export")]
        self.assertEqual(years, ["2099", "1970", "2026"])
        self.assertEqual(daemon.notes(), ["start", "0", "1", "2", "start"])
        with JournalReader(daemon.data) as reader:
            flagged = reader.db.execute("SELECT suspect_records FROM streams")
            self.assertEqual(flagged.fetchall(), [(2,)])

    def test_timers_and_links_outlast_steps_of_the_hosts_clock(self):
        config = source("field", self.port) + notebook() + RETENTION
        daemon = Rig(self, config).start()
        station = Station(self, self.port).report(0)
        for number, shift in enumerate([10 * YEAR, -YEAR, 0], 1):
            daemon.shift_clock(shift)
            station.report(number)
            daemon.wait_for_note(number)
            wait_until(
                lambda n=number: daemon.log.count("clock stepped") == n, "a step"
            )
        daemon.stop()
        received = [int(each["received"][:4]) for each in daemon.list("export")]
        self.assertEqual(len(received), 4)
        self.assertGreaterEqual(received[1] - received[2], 10)

    def test_a_pending_timer_is_not_frozen_by_a_step_back(self):
        config = source("field", self.port, 'idle_timeout = "4s"')
        daemon = Rig(self, config).start()
        station = Station(self, self.port).report(0)
        daemon.shift_clock(-YEAR)
        station.wait_to_be_closed()

    def test_a_host_that_booted_in_the_past_sets_no_stations_clock(self):
        daemon = Rig(self, source("field", self.port, 'time_set_tolerance = "5s"'))
        daemon.shift_clock(-30 * YEAR)
        daemon.start()
        # The acknowledgement that `report` expects has no time in it.
        Station(self, self.port).report(0, sent=0)
        daemon.shift_clock(YEAR)
        with self.assertRaises(self.failureException):
            Station(self, self.port).report(1, sent=0)
