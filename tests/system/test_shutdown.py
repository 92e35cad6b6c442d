"""SIGTERM, on the real daemon."""

import contextlib
import signal

from twisted.trial.unittest import SynchronousTestCase

from tests.protocols.sixnet.examples import ack, readings
from tests.support.processes import free_port
from tests.system.operating import Rig, Station, notebook, source


class ShutdownTests(SynchronousTestCase):
    def test_every_report_that_was_stored_is_acknowledged(self):
        port = free_port()
        daemon = Rig(self, source("field", port)).start()
        link = Station(self, port).report(0).link
        link.sendall(b"".join(readings(number, 1) for number in range(1, 50)))
        replies = link.recv(26)
        daemon.stop()
        with contextlib.suppress(ConnectionResetError):
            while more := link.recv(4096):
                replies += more
        stored = [each["number"] for each in daemon.list("export")]
        self.assertEqual(replies, b"".join(ack(1, number) for number in stored[1:]))

    def test_the_process_ends_however_a_sink_hangs(self):
        """The sinks would hang for two minutes. They run side by side, to save time."""
        statuses = {"deferred": -signal.SIGTERM, "thread": 0, "reactor": 1}
        daemons = {}
        for fault in statuses:
            port = free_port()
            daemon = Rig(self, source("field", port) + notebook(fault=fault)).start()
            Station(self, port).link.sendall(readings(7, 1))
            daemon.wait_for_note(fault)
            daemons[fault] = daemon
        for daemon in daemons.values():
            daemon.process.send_signal(signal.SIGTERM)
        for fault, daemon in daemons.items():
            # On a machine that is very busy, the last resort may come first.
            self.assertIn(daemon.process.wait(60), (statuses[fault], -signal.SIGALRM))
        daemon = daemons["reactor"]
        daemon.configure(notebook())
        daemon.start().wait_for_note(7)
