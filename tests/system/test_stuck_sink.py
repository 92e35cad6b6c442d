"""Stepping past a record, and offering it again, on the real daemon."""

from twisted.trial.unittest import SynchronousTestCase

from tests.support.processes import datalogd, free_port, wait_until
from tests.system.operating import Rig, Station, notebook, source


class StuckSinkTests(SynchronousTestCase):
    def test_status_names_the_record_and_skip_keeps_it_for_a_replay(self):
        port = free_port()
        field = source("field", port)
        daemon = Rig(self, field + notebook(fault="down")).start()

        def run(*arguments, check=True):
            return datalogd(*arguments, cwd=daemon.directory, check=check)

        self.assertIn("is not stuck", run("skip", "out", check=False).stderr)
        Station(self, port).report(7)
        wait_until(
            lambda: "stuck on record 7" in run("status", check=False).stdout,
            "a problem",
        )
        self.assertIn("step past record 7", run("skip", "out").stderr)
        wait_until(lambda: daemon.list("rejects"), "a reject")
        daemon.reload(field + notebook())
        Station(self, port).report(8)
        daemon.wait_for_note(8)
        run("replay", "out", "--rejects")
        wait_until(lambda: not daemon.list("rejects"), "the reject to be taken")
        self.assertEqual(daemon.notes()[-2:], ["8", "7"])
