from types import SimpleNamespace

from twisted.internet import reactor
from twisted.logger import capturedLogs, formatEvent
from twisted.trial.unittest import TestCase

from datalogd.status.socket import StatusSocket
from tests.support.processes import scratch


class StatusSocketTests(TestCase):
    async def test_its_address_stays_out_of_the_log(self):
        """This fails if Twisted renames the private method that we override."""
        journal = SimpleNamespace(directory=scratch(self), reactor=reactor)
        service = StatusSocket(journal, dict)
        with capturedLogs() as events:
            service.startService()
            await service.stopService()
        lines = [formatEvent(event) for event in events]
        self.assertEqual(
            [each for each in lines if "Closed" in each or "\0" in each], []
        )
        self.assertEqual(len(lines), 1, lines)
