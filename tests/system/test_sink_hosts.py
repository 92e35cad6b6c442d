"""Every built-in sink, with many descriptors open and with each kind of host.

A collector with 1,100 stations gives its sinks descriptors above 1,024, on which
``select`` fails. Libraries also differ in the host names that they accept.
"""

import contextlib
import json
import socket
import sqlite3
import threading
from pathlib import Path

from twisted.plugins import datalogd_sinks
from twisted.trial.unittest import SynchronousTestCase

from datalogd.plugins import BuiltInSink
from tests.support import names
from tests.support.brokers import NATS, InfluxDB, Mosquitto
from tests.support.mail import MailServer
from tests.support.postgres import PASSWORD, Postgres
from tests.support.processes import datalogd, free_port, wait_until
from tests.support.web_server import WebServer
from tests.system.operating import Rig, Station, source
from tests.system.outage import progress

# The servers listen on 127.0.0.1 and ::1, so 127.0.0.2 refuses.
NAMES = {
    "stack_server": ["127.0.0.1"],
    "server.test.": ["127.0.0.1"],
    "six.test": ["::1"],
    "second.test": ["127.0.0.2", "127.0.0.1"],
}
HOSTS = ["127.0.0.1", "[::1]", *NAMES]
STATIONS = [str(number) for number in range(1, len(HOSTS) + 1)]

CROWDED = f"""
{Path(names.__file__).read_text()}
socket.getaddrinfo = fake_getaddrinfo({NAMES})

import os, resource
_, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
while os.open(os.devnull, os.O_RDONLY) < 1100:
    pass
"""


def relay_from_ipv6(case, port):
    """Pass connections to ``[::1]:port`` on to the server at ``127.0.0.1:port``."""

    def copy(origin, destination):
        with origin, contextlib.suppress(OSError):
            while data := origin.recv(2**16):
                destination.sendall(data)
            destination.shutdown(socket.SHUT_RDWR)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                client, _ = listener.accept()
                server = socket.create_connection(("127.0.0.1", port))
                for ends in [(client, server), (server, client)]:
                    threading.Thread(target=copy, args=ends, daemon=True).start()

    listener = socket.create_server(("::1", port), family=socket.AF_INET6)
    case.addCleanup(listener.close)
    case.addCleanup(listener.shutdown, socket.SHUT_RDWR)
    threading.Thread(target=accept, daemon=True).start()


class EverySinkTests(SynchronousTestCase):
    def start(self, sinks):
        """Start a daemon with these sinks, and store a record from each station."""
        port = free_port()
        config = source("field", port)
        for name, options in sinks.items():
            config += f"[sinks.{name}]\n"
            for key, value in options.items():
                config += f"{key} = {json.dumps(value)}\n"
        self.daemon = Rig(self, config)
        (self.daemon.extras / "sitecustomize.py").write_text(CROWDED)
        self.daemon.start()
        descriptors = list(Path(f"/proc/{self.daemon.process.pid}/fd").iterdir())
        self.assertGreater(len(descriptors), 1100)
        for station in STATIONS:
            Station(self, port).report(0, sender=int(station))

    def deliver(self, sinks):
        """Run the sinks until each has taken all its records, with no rejects."""
        self.start(sinks)

        def behind():
            count = len(STATIONS)
            return [each for each in sinks if progress(self.daemon, each)[0] < count]

        with contextlib.suppress(AssertionError):
            wait_until(lambda: not behind(), "the sinks")
        self.assertEqual([sinks[each] for each in behind()], [], self.daemon.log)
        self.daemon.stop()
        self.assertEqual(self.daemon.list("rejects"), [])

    def deliver_to_each_host(self, port, url, **options):
        """Send each station's record through a sink with its own kind of host."""
        relay_from_ipv6(self, port)
        self.deliver(
            {
                f"to{station}": {
                    "url": url.replace("127.0.0.1", host),
                    "stations": station,
                    **options,
                }
                for station, host in zip(STATIONS, HOSTS, strict=True)
            }
        )

    def assert_all_arrived(self, stations):
        self.assertEqual(sorted(stations), STATIONS)

    def test_no_built_in_sink_is_left_out(self):
        for sink in vars(datalogd_sinks).values():
            if isinstance(sink, BuiltInSink):
                self.assertIn(f"test_{sink.name}", dir(self))

    def test_mqtt(self):
        server = Mosquitto(self).start().subscribe()
        self.deliver_to_each_host(server.port, server.url, type="mqtt")
        self.assert_all_arrived(each["station"] for each in server.records())

    def test_nats(self):
        server = NATS(self).start()
        self.deliver_to_each_host(server.port, server.url, type="nats")
        self.assert_all_arrived(each["station"] for each in server.records())

    def test_influxdb(self):
        server = InfluxDB(self).start().create_database()
        self.deliver_to_each_host(
            server.port, server.url, type="influxdb", database=server.DATABASE
        )
        self.assert_all_arrived(each["station"] for each in server.records())

    def test_http(self):
        server = WebServer(self)
        self.deliver_to_each_host(server.port, server.url, type="http")
        self.assert_all_arrived(
            each["station"] for request in server.taken() for each in request.json
        )

    def test_notify(self):
        """This sink takes only alerts, so the daemon is asked to send a test."""
        mail, web = MailServer(self).start(), WebServer(self)
        sinks = {}
        for station, host in zip(STATIONS, HOSTS, strict=True):
            urls = [mail.url, f"ntfy://{web.authority}/wells?mode=private"]
            urls = [url.replace("127.0.0.1", host) for url in urls]
            sinks[f"to{station}"] = {"type": "notify", "urls": urls, "name": station}
        relay_from_ipv6(self, mail.port)
        relay_from_ipv6(self, web.port)
        self.start(sinks)
        done = datalogd("alerts", "--test", "--config", self.daemon.config, check=False)
        self.assertEqual(done.returncode, 0, done.stdout)
        self.daemon.stop()
        self.assert_all_arrived(text.partition(":")[0] for text in mail.texts())
        self.assert_all_arrived(
            request.json["title"].partition(":")[0] for request in web.taken()
        )

    def test_postgres(self):
        server = Postgres.shared()
        database = server.new_database()
        url = server.url(database) + "?sslmode=disable"
        self.deliver_to_each_host(server.port, url, type="postgres", password=PASSWORD)
        rows = server.query(database, 'SELECT station FROM "field_1"')
        self.assert_all_arrived(station for (station,) in rows)

    def test_sqlite(self):
        self.deliver({"out": {"type": "sqlite", "path": "out.sqlite3"}})
        with contextlib.closing(
            sqlite3.connect(self.daemon.directory / "out.sqlite3")
        ) as db:
            rows = db.execute('SELECT station FROM "field_1"').fetchall()
        self.assert_all_arrived(station for (station,) in rows)

    def test_csv(self):
        self.deliver({"out": {"type": "csv", "directory": "out"}})
        files = (self.daemon.directory / "out").rglob("*.csv")
        self.assertEqual(
            [each.read_text().count("2026-") > 0 for each in files],
            [True] * len(STATIONS),
        )

    def test_jsonl(self):
        self.deliver({"out": {"type": "jsonl", "directory": "out"}})
        files = (self.daemon.directory / "out").rglob("*.jsonl")
        self.assert_all_arrived(
            json.loads(each.read_text())["station"] for each in files
        )

    def test_ldep(self):
        """This sink listens, so it has addresses but no names."""
        port = free_port()
        endpoints = {
            "127.0.0.1": f"tcp:{port}:interface=127.0.0.1",
            "::1": rf"tcp6:{port}:interface=\:\:1",
        }
        self.start(
            {
                f"out{index}": {"type": "ldep", "listen": endpoint}
                for index, endpoint in enumerate(endpoints.values())
            }
        )
        for host in endpoints:
            with socket.create_connection((host, port), 60) as client:
                self.assertRegex(client.recv(999), rb"^field_1,")
