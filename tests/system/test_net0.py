"""NET0 through the real daemon, the simulator and the commands."""

import json
import socket
import struct
import subprocess

from twisted.trial.unittest import SynchronousTestCase

from tests.protocols.net0.examples import ACK, DATA, EXAMPLE, NAK, frame
from tests.support.processes import (
    DATALOGD,
    Daemon,
    datalogd,
    free_port,
    listing,
    quick,
    scratch,
    spawn,
    wait_until,
)
from tests.support.terminals import Adapter

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}


def source(link, address=0, more=""):
    return f"""
[sources.plc]
protocol = "net0"
{link}
address = {address}

[sources.plc.messages.0]
name = "boiler"
fields = [{{ name = "temp", type = "integer" }}, {{ name = "state", type = "byte" }}]
{more}
"""


class DaemonTests(SynchronousTestCase):
    def setUp(self):
        self.port = free_port()
        self.listen = f"tcp:{self.port}:interface=127.0.0.1"
        self.connect = f"tcp:127.0.0.1:{self.port}"

    def listening(self, address=0):
        return Daemon(self, source(f'listen = "{self.listen}"', address)).start()

    def exchange(self, data):
        with socket.create_connection(("127.0.0.1", self.port), 60) as link:
            link.sendall(data)
            link.shutdown(socket.SHUT_WR)
            with link.makefile("rb") as replies:
                return replies.read()

    @quick
    def test_the_example_and_every_checksum_over_tcp_survive_a_kill(self):
        daemon = self.listening()
        self.assertEqual(self.exchange(EXAMPLE), ACK)
        frames = b"".join(frame(0x80, 1, data=[byte]) for byte in range(256))
        misfit = frame(0x80, 0, data=b"x")
        self.assertEqual(self.exchange(frames + misfit), ACK * 256 + NAK)
        daemon.kill()
        first, *others = daemon.list("export")
        self.assertTrue(first.pop("id"))
        self.assertEqual(first.pop("time"), first.pop("received"))
        self.assertEqual(
            first,
            {
                "protocol": "net0",
                "source": "plc",
                "station": "0",
                "table": "boiler",
                "number": None,
                "values": {"temp": 258, "state": 3},
            },
        )
        self.assertEqual(
            [(each["table"], each["values"]) for each in others],
            [("1", {"data": f"{byte:02x}"}) for byte in range(256)],
        )
        self.assertEqual(
            [each["hex"] for each in daemon.list("rejects")], [misfit.hex()]
        )

    def test_the_example_over_a_pseudo_terminal_that_vanishes_mid_frame(self):
        adapter = Adapter(self, scratch(self) / "adapter").plug_in()
        link = f'connect = "serial:{adapter.link}:baudrate=9600"\ntimeout = "1h"'
        daemon = Daemon(self, source(link, more='poll = "1h"')).start()
        for _ in range(2):
            # Opening a port discards its input, and the poll shows that it is open.
            self.assertEqual(adapter.read(5), frame(0x40, 0))
            adapter.write(EXAMPLE[4:] + EXAMPLE)
            self.assertEqual(adapter.read(1), ACK)
            adapter.write(EXAMPLE[:4])
            adapter.unplug()
            adapter.plug_in()
        daemon.stop()
        self.assertEqual(len(daemon.list("export")), 2)

    def test_a_burst_without_acks_is_stored_whole_and_in_order(self):
        daemon = self.listening()
        frames = b"".join(
            frame(0 if temp % 5000 else 0x80, 0, data=struct.pack("<hB", temp, 0))
            for temp in range(15_000)
        )
        self.assertEqual(self.exchange(frames), ACK * 3)
        daemon.stop()
        temps = [each["values"]["temp"] for each in daemon.list("export")]
        self.assertEqual(temps, list(range(15_000)))

    def test_the_simulator_reports_over_a_bad_line(self):
        daemon = self.listening(address=1)
        datalogd(
            *("simulate", "net0", "--connect", self.connect, "--config", daemon.config),
            *("--address", 7, "--count", 30, "--retry", 60),
            *("--fault", "corrupt", "--seed", 1),
        )
        daemon.stop()
        self.assertIn("received wrong", daemon.log)
        self.assertEqual(
            [each["station"] for each in daemon.list("export")], ["7"] * 30
        )

    def test_the_simulator_is_polled(self):
        command = ["simulate", "net0", "--listen", self.listen, "--polled"]
        station = spawn(
            self, [*DATALOGD, *command, "--address", 2, "--count", 5], **PIPES
        )
        polls = 'poll = "20ms"\npoll_stations = [2]'
        daemon = Daemon(self, source(f'connect = "{self.connect}"', 1, polls)).start()
        self.assertEqual(station.wait(60), 0)
        wait_until(lambda: len(daemon.list("export")) >= 5, "the responses")
        daemon.stop()

    def test_send_and_request(self):
        daemon = self.listening(address=1)
        common = ("--config", daemon.config, "--connect", self.connect)
        common += ("--address", 2, "--to", 1, "--timeout", 60)
        datalogd("net0", "send", *common, "state=3", "temp=-5")
        [stored] = daemon.list("export")
        [asked] = listing("net0", "request", *common, "--message", "boiler")
        self.assertEqual(stored["values"], {"temp": -5, "state": 3})
        self.assertEqual((asked["values"], set(asked)), (stored["values"], set(stored)))


class CommandTests(SynchronousTestCase):
    """The test is the station, on a pseudo-terminal."""

    def setUp(self):
        self.directory = scratch(self)
        self.adapter = Adapter(self, self.directory / "adapter").plug_in()
        self.link = ("--connect", f"serial:{self.adapter.link}")

    def start(self, *arguments):
        return spawn(self, [*DATALOGD, "net0", *arguments], cwd=self.directory, **PIPES)

    def test_send_takes_its_link_and_layout_from_the_configuration(self):
        config = source('connect = "serial:adapter"\ntimeout = 60', more="poll = 1")
        (self.directory / "datalogd.toml").write_text(config)
        command = self.start("send", 258, 3)
        for answer in (NAK, ACK):
            self.assertEqual(self.adapter.read(len(EXAMPLE), 60), EXAMPLE)
            self.adapter.write(answer)
        self.assertEqual(
            (command.communicate(timeout=60), command.returncode), (("", ""), 0)
        )

    def test_send_hex_without_an_ack(self):
        datalogd("net0", "send", *self.link, "--message", 7, "--no-ack", "02", "0103")
        expected = frame(0, 7, data=DATA)
        self.assertEqual(self.adapter.read(len(expected)), expected)

    def test_request_acknowledges_nothing_since_it_stores_nothing(self):
        fields = ("--field", "on:boolean", "--field", "tag:string:2")
        command = self.start("request", *self.link, *fields, "--timeout", 60)
        self.assertEqual(self.adapter.read(5, 60), frame(0x40, 0))
        self.adapter.write(
            frame(0x80, 9, data=DATA) + frame(0x20, 0, data=b"\x01a\x1b")
        )
        self.assertEqual(
            command.communicate(timeout=60)[0], "on = true\ntag = a\\x1b\n"
        )
        self.assertEqual(self.adapter.read(1, 0), b"")

    def test_errors_name_their_cause(self):
        byte = ("--field", "a:byte")
        for arguments, message in [
            (("request", *self.link, "--timeout", "10ms"), "got no answer in 0.01 s"),
            (("send", *self.link, *byte, "a=x"), "a must be a whole number, not 'x'"),
            (("send", *self.link, *byte, 256), "it goes from 0 to 255"),
            (("request", *self.link, "--to", 2), "both --address and --to"),
            (("request", "--connect", "serial:absent"), "no such device"),
            (("request",), "give --connect"),
        ]:
            done = datalogd("net0", *arguments, check=False, cwd=self.directory)
            self.assertEqual((done.returncode, done.stdout), (1, ""))
            [line] = done.stderr.splitlines()
            self.assertIn(message, line)

    def test_decode(self):
        done = datalogd("decode", "net0", EXAMPLE.hex(" "), "--format", "jsonl")
        self.assertIn(["data", "02 01 03"], json.loads(done.stdout)["details"])


class EchoTests(SynchronousTestCase):
    """A serial adapter that returns all that is sent through it."""

    def setUp(self):
        self.adapter = Adapter(self, scratch(self) / "rs485").plug_in()
        self.endpoint = f"serial:{self.adapter.link}"

    def test_a_polled_station_sends_two_readings_and_dies(self):
        link = f'connect = "{self.endpoint}"\ntimeout = "100ms"'
        daemon = Daemon(self, source(link, more='poll = "100ms"')).start()
        poll = frame(0x40, 0)
        answers = [frame(0x20, 0, data=[temp, 0, 1]) for temp in (70, 71)]
        for answer in [*answers, *[b""] * 5]:
            self.assertEqual(self.adapter.read(len(poll)), poll)
            self.adapter.write(poll + answer)
        daemon.stop()
        temps = [each["values"]["temp"] for each in daemon.list("export")]
        self.assertEqual(temps, [70, 71])

    def test_the_commands_hear_the_station_and_not_themselves(self):
        common = ["--connect", self.endpoint, "--timeout", 1, "--retries", 0]
        for words, sent, answer, status in [
            (["request"], frame(0x40, 0), frame(0x20, 0, data=DATA), 0),
            (["request"], frame(0x40, 0), b"", 1),
            (["send", DATA.hex()], EXAMPLE, ACK, 0),
            (["send", DATA.hex()], EXAMPLE, b"", 1),
        ]:
            process = spawn(self, [*DATALOGD, "net0", *words, *common], **PIPES)
            self.assertEqual(self.adapter.read(len(sent)), sent)
            self.adapter.write(sent + answer)
            process.communicate(timeout=60)
            self.assertEqual(process.returncode, status)
