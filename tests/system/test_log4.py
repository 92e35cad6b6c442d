"""Simulated meters on pseudo-terminals, with the real daemon and the real command."""

import os
import re
import subprocess
import termios
from collections import Counter

from twisted.trial.unittest import SynchronousTestCase

from tests.protocols.log4.examples import STOP
from tests.support.processes import (
    DATALOGD,
    Daemon,
    datalogd,
    free_port,
    listing,
    scratch,
    spawn,
    wait_until,
)
from tests.support.terminals import Adapter

SECONDS = int(os.environ.get("DATALOGD_LOG4_SECONDS", "2"))


class Case(SynchronousTestCase):
    def setUp(self):
        self.port = scratch(self) / "usb-0:1:1.0"

    def simulate(self, *arguments):
        command = [*DATALOGD, "simulate", "log4", *arguments]
        return spawn(self, command, stderr=subprocess.PIPE, text=True)

    def plug_in(self, *arguments):
        meter = self.simulate("--connect", f"pty:{self.port}", *arguments)
        wait_until(self.port.exists, "the pseudo-terminal")
        return meter


class DaemonTests(Case):
    timeout = 300 + SECONDS

    def test_full_rate_with_a_replug(self):
        config = f"""
            [sources.bench]
            protocol = "log4"
            connect = "serial:{self.port}:baudrate=115200"
            timeout = 30
            silence = 30
        """
        daemon = Daemon(self, config).start()
        counts = {"1": SECONDS * 1000, "2": 300}
        for station, count in counts.items():
            meter = self.plug_in(
                "--rate", 1000, "--count", count, "--serial-number", station
            )
            self.assertIn(f"samples: {count}", meter.communicate(None, SECONDS + 90)[1])
            self.assertFalse(self.port.is_symlink())
        daemon.stop()
        records = daemon.list("export")
        self.assertEqual(Counter(each["station"] for each in records), counts)
        times = [each["time"] for each in records]
        self.assertEqual(len(set(times)), len(times))
        self.assertEqual(list(records[0]["values"]), ["current", "voltage", "power"])
        self.assertEqual(daemon.list("rejects"), [])


class PortTests(Case):
    def test_no_speed_given_and_a_stop_of_the_daemon(self):
        adapter = Adapter(self, self.port).plug_in()
        config = f"""
            [sources.bench]
            protocol = "log4"
            connect = "serial:{self.port}"
            silence = 60
        """
        daemon = Daemon(self, config).start()
        for speed in (termios.B115200, termios.B9600):
            wait_until(
                lambda speed=speed: termios.tcgetattr(adapter.descriptor)[4] == speed,
                "a change of speed",
            )
        daemon.stop()
        self.assertEqual(adapter.read(4096, 0.5)[-len(STOP) :], STOP)

    def test_an_adapter_that_echoes_is_not_a_meter(self):
        adapter = Adapter(self, self.port).plug_in()
        command = [*DATALOGD, "log4", "info", self.port, "--timeout", "0.5"]
        info = spawn(self, command, stderr=subprocess.PIPE, text=True)
        while info.poll() is None:
            adapter.write(adapter.read(1, 0.1))
        self.assertEqual(info.returncode, 1)
        self.assertIn("no reply to GET_ID", info.communicate()[1])


class BenchTests(Case):
    def bench(self, job, *arguments, **options):
        return datalogd("log4", job, self.port, "--timeout", 30, *arguments, **options)

    def speed(self):
        descriptor = os.open(self.port, os.O_RDWR | os.O_NOCTTY)
        try:
            return termios.tcgetattr(descriptor)[4]
        finally:
            os.close(descriptor)

    def test_a_session_at_the_bench(self):
        self.plug_in("--model", "poe", "--clock-offset", -86400)
        self.bench("sampling", "--period", "10ms", "--low", "voltage2=44.5")
        self.bench("clock", "--set", "--timezone", "+02:00")
        info = re.sub(" +", " ", self.bench("info").stdout)
        for line in ["model Log4.PoE", "period 10 ms", "alarm voltage2 below 44.5 V"]:
            self.assertIn(line + "\n", info)
        self.assertRegex(info, r"clock .*\(7[12]\d\d s fast for UTC\)")
        self.assertEqual(self.speed(), termios.B115200)
        self.assertIn("230400, confirmed", self.bench("baud", "--set", 230400).stdout)
        self.assertEqual(self.speed(), termios.B230400)
        heading, *rows = self.bench("watch", "--count", 3).stdout.splitlines()
        self.assertIn("voltage2 (V)", heading)
        self.assertEqual([len(row.split()) for row in rows], [7, 7, 7])

    def test_behind_a_device_server(self):
        port = free_port()
        self.simulate("--listen", f"tcp:{port}:interface=127.0.0.1", "--firmware", 1)
        self.port = f"tcp:127.0.0.1:{port}"
        [record] = listing("log4", "watch", self.port, "--count", 1)
        self.assertEqual((record["station"], record["number"]), ("4001", None))
        self.assertIn("--force", self.bench("baud", "--set", 9600, check=False).stderr)

    def test_a_port_that_is_absent_or_silent(self):
        self.assertIn("no such device", self.bench("info", check=False).stderr)
        Adapter(self, self.port).plug_in()
        done = self.bench("info", "--timeout", "50ms", check=False)
        self.assertEqual(done.returncode, 1)
        self.assertIn("no reply to GET_ID in 0.05 s; check the cable", done.stderr)
