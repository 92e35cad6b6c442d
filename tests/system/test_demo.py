from twisted.trial.unittest import SynchronousTestCase

from datalogd.journal import JournalReader
from tests.support.processes import Daemon, quick, wait_until


@quick
class DemoTests(SynchronousTestCase):
    def run_demo(self, daemon):
        """Run until every protocol has brought a record that is new."""
        daemon.start("--demo")
        with JournalReader(daemon.data) as reader:
            start = reader.positions().stop

            def protocols():
                return {
                    batch.stream.protocol
                    for batch in reader.batches()
                    if batch.records[-1].position >= start
                }

            wait_until(lambda: len(protocols()) == 4, "all four protocols")
        daemon.stop()

    def test_all_four_protocols_flow_and_a_second_run_continues_the_first(self):
        daemon = Daemon(self, "")
        self.run_demo(daemon)
        self.run_demo(daemon)
        records = daemon.list("export")
        numbered = [
            (each["station"], each["number"]) for each in records if each["number"]
        ]
        self.assertEqual(len(numbered), len(set(numbered)))
        self.assertEqual(
            {each["source"] for each in records},
            {"demo-sixnet", "demo-ldep", "demo-net0", "demo-log4"},
        )
        self.assertEqual((daemon.list("gaps"), daemon.list("rejects")), ([], []))
