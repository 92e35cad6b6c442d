"""The main job: SIXNET in, acknowledged, and out again."""

import socket

from twisted.trial.unittest import SynchronousTestCase

from tests.protocols.sixnet.examples import ACK, REPORT
from tests.support.processes import (
    Daemon,
    datalogd,
    free_port,
    quick,
    scratch,
    wait_until,
)
from tests.support.terminals import Adapter


def exchange(port, data, kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as link:
        link.settimeout(30)
        link.connect(("127.0.0.1", port))
        link.sendall(data)
        return link.recv(1000)


def listening_on(port, more=""):
    return f"""
        [sources.field]
        protocol = "sixnet"
        listen = ["tcp:{port}:interface=127.0.0.1", "udp:{port}:interface=127.0.0.1"]
        {more}
    """


class SixnetTests(SynchronousTestCase):
    def setUp(self):
        self.port = free_port()

    @quick
    def test_the_example_over_tcp_with_a_kill_between(self):
        daemon = Daemon(self, listening_on(self.port)).start()
        self.assertEqual(exchange(self.port, REPORT), ACK)
        daemon.kill()
        before = daemon.list("export")
        daemon.start()
        self.assertEqual(exchange(self.port, REPORT), ACK)
        daemon.stop()
        first, second = daemon.list("export")
        self.assertEqual([first, second], before)
        self.assertNotEqual(first.pop("id"), second["id"])
        self.assertRegex(first.pop("received"), r"^20\d\d-\d\d-\d\dT[\d:.]+Z$")
        self.assertEqual(
            first,
            {
                "protocol": "sixnet",
                "source": "field",
                "station": "1",
                "table": "1",
                "number": 3119,
                "time": "2001-05-03T14:00:00Z",
                "values": {
                    "analog0": 13983,
                    "analog1": 402,
                    "discrete0": True,
                    "discrete1": False,
                    "discrete2": True,
                },
            },
        )

    def test_the_example_over_udp_with_a_kill_between(self):
        daemon = Daemon(self, listening_on(self.port))
        for _ in range(2):
            daemon.start()
            self.assertEqual(exchange(self.port, REPORT, socket.SOCK_DGRAM), ACK)
            daemon.kill()
        self.assertEqual(len(daemon.list("export")), 2)

    def test_the_example_over_a_pseudo_terminal_with_a_kill_between(self):
        adapter = Adapter(self, scratch(self) / "usb-0:1:1.0-port0").plug_in()
        config = f"""
            [sources.field]
            protocol = "sixnet"
            connect = "serial:{adapter.link}:baudrate=19200"
            modem_init = "ATS0=1^M"
        """
        daemon = Daemon(self, config)
        for _ in range(2):
            daemon.start()
            self.assertEqual(adapter.read(7), b"ATS0=1\r")
            adapter.write(REPORT)
            self.assertEqual(adapter.read(26), ACK)
            daemon.kill()
        self.assertEqual(len(daemon.list("export")), 2)

    def test_an_adapter_that_is_absent_and_then_vanishes_mid_frame(self):
        adapter = Adapter(self, scratch(self) / "adapter")
        config = f"""
            [sources.field]
            protocol = "sixnet"
            listen = "serial:{adapter.link}"
            modem_init = "!"
        """
        daemon = Daemon(self, config).start()
        wait_until(lambda: "no such device" in daemon.log, "the port to be missed")
        self.assertEqual(adapter.plug_in().read(1), b"!")
        adapter.write(REPORT[:20])
        adapter.unplug()
        self.assertEqual(adapter.plug_in().read(1), b"!")
        adapter.write(REPORT)
        self.assertEqual(adapter.read(26), ACK)
        daemon.stop()

    def test_a_client_that_closes_its_half_is_still_answered(self):
        Daemon(self, listening_on(self.port)).start()
        with socket.create_connection(("127.0.0.1", self.port), 30) as link:
            link.sendall(REPORT)
            link.shutdown(socket.SHUT_WR)
            self.assertEqual(link.makefile("rb").read(), ACK)

    def test_names_units_scale_and_zone(self):
        more = """
            [sources.field.stations.1]
            name = "pump-house"
            timezone = "America/New_York"
            tables.1.name = "hourly"
            tables.1.fields.analog0 = { name = "level", unit = "m", scale = 0.001 }
        """
        daemon = Daemon(self, listening_on(self.port, more)).start()
        self.assertEqual(exchange(self.port, REPORT), ACK)
        record = daemon.list("export", "--station", "pump-house")[0]
        self.assertEqual(
            (record["table"], record["time"], record["values"]["level"]),
            ("hourly", "2001-05-03T18:00:00Z", 13.983),
        )

    def test_simulated_stations_with_faults_lose_and_double_nothing(self):
        daemon = Daemon(self, listening_on(self.port)).start()
        for first, kind in [(1, "tcp"), (4, "udp")]:
            datalogd(
                *("simulate", "sixnet", "--connect", f"{kind}:127.0.0.1:{self.port}"),
                *("--station", first, "--stations", 3, "--count", 200, "--seed", 1),
                *("--retry", "50ms", "--fault", "noise", "--fault", "corrupt"),
                *("--fault", "lost-ack", "--fault", "disconnect=0.03"),
            )
        daemon.stop()
        self.assertEqual(
            sorted((each["station"], each["number"]) for each in daemon.list("export")),
            [(str(station), each) for station in range(1, 7) for each in range(200)],
        )
        self.assertEqual(daemon.list("gaps"), [])
