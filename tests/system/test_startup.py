"""A daemon that cannot start says why, once, and exits."""

import socket

from twisted.trial.unittest import SynchronousTestCase

from tests.protocols.sixnet.examples import ACK, REPORT
from tests.support.processes import Daemon, free_port
from tests.system.test_sixnet import exchange, listening_on


class RefusalTests(SynchronousTestCase):
    def refusal(self, daemon, *arguments):
        daemon.launch(*arguments)
        self.assertEqual(daemon.process.wait(60), 1)
        self.assertNotIn("Traceback", daemon.log)
        return [
            each for each in daemon.log.splitlines() if each.startswith("datalogd:")
        ]

    def test_a_busy_port(self):
        for name, kind in [("tcp", socket.SOCK_STREAM), ("udp", socket.SOCK_DGRAM)]:
            port = free_port()
            with socket.socket(type=kind) as taken:
                taken.bind(("127.0.0.1", port))
                (line,) = self.refusal(Daemon(self, listening_on(port)))
            self.assertIn(f"cannot listen on {name}:{port}", line)
            self.assertIn("already in use", line)

    def test_a_bad_configuration(self):
        daemon = Daemon(self, listening_on(free_port(), "adress = 3"))
        self.assertEqual(
            self.refusal(daemon),
            ['datalogd: sources.field.adress: unknown key; did you mean "address"?'],
        )
        self.assertFalse(daemon.data.exists())

    def test_a_second_daemon_on_one_data_directory(self):
        port = free_port()
        first = Daemon(self, listening_on(port)).start()
        second = Daemon(self, listening_on(free_port()))
        (line,) = self.refusal(second, "--config", second.config, "--data", first.data)
        self.assertIn(f"another datalogd is already using {first.data}", line)
        self.assertEqual(exchange(port, REPORT), ACK)
