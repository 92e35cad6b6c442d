"""Retention, backup and restoring, on the real daemon."""

from twisted.trial.unittest import SynchronousTestCase

from tests.support.processes import datalogd, scratch, wait_until
from tests.system.operating import Rig, Station, notebook
from tests.system.outage import Fleet

LIMIT = '[retention]\nmax_size = "1MB"\n'


class RetentionTests(SynchronousTestCase):
    def test_a_sink_holds_records_until_it_is_forgotten_and_a_backup_has_them(self):
        fleet, copy = Fleet(self), scratch(self) / "copy"
        daemon = Rig(self, fleet.config + notebook(fault="down")).start()
        fleet.send(0, 6000).wait()
        file = daemon.data / "journal.sqlite3"

        daemon.reload(fleet.config + LIMIT)
        wait_until(lambda: "when it left the configuration" in daemon.log, "a warning")
        self.assertEqual(daemon.positions(), range(1, 60_001))
        datalogd("backup", copy, "--config", daemon.config)

        daemon.reload(fleet.config + LIMIT + 'forget_sinks = "out"')
        wait_until(lambda: daemon.positions().start > 1, "records to go")
        wait_until(lambda: file.stat().st_size <= 10**6, "the file to shrink")
        self.assertIn("forgot the sink out, which was 60000 records", daemon.log)
        fleet.send(6000, 10).wait()
        self.assertEqual(daemon.list("gaps"), [])
        datalogd("verify", "--config", daemon.config)
        daemon.stop()

        daemon.configure(fleet.config + notebook())
        daemon.start("--config", daemon.config, "--data", copy)
        wait_until(
            lambda: sum(map(str.isdigit, daemon.notes())) == 60_000, "the backlog"
        )
        Station(self, fleet.port).report(1, sender=99)
