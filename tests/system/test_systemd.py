"""The units, and socket activation."""

import socket
import subprocess
import sys

from twisted.trial.unittest import SynchronousTestCase

from tests.protocols.sixnet.examples import ack, readings
from tests.support.processes import (
    ROOT,
    free_port,
    require_program,
    scratch,
    wait_until,
)
from tests.system.operating import Rig, Station, source

# Does what systemd does: passes sockets from descriptor 3 on, and says so.
ACTIVATE = """
import os, socket, sys
port = int(sys.argv[1])
tcp = socket.create_server(("127.0.0.1", port))
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind(("127.0.0.1", port))
assert (tcp.fileno(), udp.fileno()) == (3, 4)
tcp.set_inheritable(True), udp.set_inheritable(True)
os.environ.update(LISTEN_PID=str(os.getpid()), LISTEN_FDS="2", LISTEN_FDNAMES="a:b")
os.execv(sys.argv[2], sys.argv[2:])
"""


class UnitTests(SynchronousTestCase):
    def setUp(self):
        self.analyze = require_program("systemd-analyze")
        self.units = scratch(self)
        for unit in (ROOT / "deploy").iterdir():
            text = unit.read_text().replace("/opt/datalogd", sys.prefix)
            (self.units / unit.name).write_text(text)

    def run_analyze(self, *arguments):
        return subprocess.run(
            [self.analyze, *arguments], capture_output=True, text=True, timeout=120
        )

    def test_systemd_finds_no_fault(self):
        done = self.run_analyze("verify", "--man=no", *self.units.iterdir())
        ours = [line for line in done.stderr.splitlines() if "datalogd" in line]
        self.assertEqual((done.returncode, ours), (0, []))

    def test_the_service_is_confined_but_has_serial_ports(self):
        service = self.units / "datalogd.service"
        done = self.run_analyze("security", "--offline=yes", "--threshold=25", service)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        self.assertRegex(done.stdout, r"DeviceAllow=.*char-ttyUSB:rw")
        self.assertRegex(done.stdout, r"PrivateDevices=.*has access to hardware")


class ActivationTests(SynchronousTestCase):
    def test_tcp_and_udp_through_reloads_with_word_to_systemd(self):
        port, address = free_port(), str(scratch(self) / "notify")
        systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.addCleanup(systemd.close)
        systemd.bind(address)
        systemd.settimeout(60)
        daemon = Rig(
            self,
            source("field", ["systemd:index=0", "systemd:index=1"]),
            prefix=[sys.executable, "-c", ACTIVATE, port],
            environment={"NOTIFY_SOCKET": address},
        ).start()
        self.assertEqual(systemd.recv(100), b"READY=1")
        Station(self, port).report(1)
        datagrams = Station(self, port, socket.SOCK_DGRAM).report(2)

        daemon.reload(source("renamed", ["systemd:index=0", "systemd:name=b"]))
        Station(self, port).report(3)
        datagrams.report(4)

        daemon.reload("")
        waiting = Station(self, port)
        waiting.link.sendall(readings(5, 1))
        self.assertIn("passed no such", daemon.reload(source("x", "systemd:index=2")))
        daemon.reload(source("field", "systemd:domain=INET:index=0"))
        self.assertEqual(waiting.link.recv(100), ack(1, 5))
        daemon.stop()
        self.assertEqual(systemd.recv(100), b"STOPPING=1")

    def test_the_call_that_starts_the_daemon_is_answered(self):
        port = free_port()
        prefix = [require_program("systemd-socket-activate"), "--fdname=field"]
        prefix += ["--listen", f"127.0.0.1:{port}"]
        daemon = Rig(self, source("field", "systemd:name=field"), prefix=prefix)
        daemon.launch()
        wait_until(lambda: "Listening on" in daemon.log, "the socket")
        Station(self, port).report(1)
