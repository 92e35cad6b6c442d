"""A daemon that cannot start says why, once, and exits."""

import os
import pwd
import signal
import socket
import subprocess

from twisted.trial.unittest import SkipTest, SynchronousTestCase

from tests.protocols.sixnet.examples import ACK, REPORT
from tests.support.processes import TWISTD, Daemon, free_port, wait_until
from tests.system.operating import Rig, Station, source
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

    def test_an_endpoint_that_fails_later(self):
        port = free_port()
        with socket.create_server(("127.0.0.1", port)):
            daemon = Rig(self, source("field", f"late:{port}"))
            (line,) = self.refusal(daemon)
        self.assertIn(f"cannot listen on late:{port}: the address is already", line)
        self.assertNotIn("storing records in", daemon.log)


class DaemonizingTests(SynchronousTestCase):
    """twistd without ``-n``."""

    def setUp(self):
        self.port = free_port()
        self.daemon = Rig(self, source("field", self.port))
        self.pid_file = self.daemon.directory / "twistd.pid"
        self.addCleanup(self.end)

    def twistd(self, *options):
        return subprocess.run(
            [*TWISTD, *options, "datalogd"],
            cwd=self.daemon.directory,
            env={**os.environ, "PYTHONPATH": str(self.daemon.extras)},
            capture_output=True,
            text=True,
            timeout=120,
        )

    def end(self):
        if self.pid_file.exists():
            os.kill(int(self.pid_file.read_text()), signal.SIGTERM)
            wait_until(lambda: not self.pid_file.exists(), "the daemon to end")

    def assert_refused(self, reason):
        done = self.twistd()
        self.assertEqual(done.returncode, 1)
        self.assertIn(reason, done.stderr)
        self.assertFalse(self.pid_file.exists())
        log = (self.daemon.directory / "twistd.log").read_text()
        self.assertIn(reason, log)
        self.assertNotIn("Traceback", log)

    def test_a_busy_port_found_at_once_or_later(self):
        with socket.create_server(("127.0.0.1", self.port)):
            self.assert_refused("stop the program that has it, or choose another port")
            self.daemon.configure(source("field", f"late:{self.port}"))
            self.assert_refused(f"cannot listen on late:{self.port}")

    def test_a_damaged_journal(self):
        self.daemon.data.mkdir()
        (self.daemon.data / "journal.sqlite3").write_text("not a journal")
        self.assert_refused("journal.sqlite3 is damaged")

    def test_it_is_listening_when_the_command_returns(self):
        self.daemon.configure(source("field", f"late:{self.port}"))
        self.assertEqual(self.twistd().returncode, 0)
        Station(self, self.port).report(1)

    def test_as_another_user(self):
        if os.getuid():
            raise SkipTest("only root can change user")
        nobody = pwd.getpwnam("nobody").pw_uid
        self.daemon.extras.chmod(0o755)
        os.chown(self.daemon.directory, nobody, -1)
        done = self.twistd("--uid", str(nobody))
        self.assertEqual((done.returncode, done.stderr), (0, ""))
        Station(self, self.port).report(1)
        self.assertEqual(
            {each.stat().st_uid for each in self.daemon.data.iterdir()}, {nobody}
        )
