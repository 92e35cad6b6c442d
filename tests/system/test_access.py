"""Who gets in, and how many, on the real daemon."""

import contextlib
import os
import socket
import ssl

from twisted.trial.unittest import SynchronousTestCase

from datalogd.daemon.process import raise_descriptor_limit
from datalogd.links.fairness.reconnections import MOST_LINKS
from tests.protocols.sixnet.examples import readings
from tests.support.certificates import Authority
from tests.support.processes import free_port, scratch, unavailable, wait_until
from tests.system.operating import Rig, Station, source
from tests.system.test_sixnet import listening_on


def descriptors(daemon):
    if not os.path.isdir("/proc/self/fd"):
        unavailable("there is no /proc")
    return len(os.listdir(f"/proc/{daemon.process.pid}/fd"))


def limited_to(soft, hard):
    return ["sh", "-c", f'ulimit -Sn {soft}; ulimit -Hn {hard}; exec "$@"', "sh"]


class AccessTests(SynchronousTestCase):
    def setUp(self):
        self.port = free_port()

    def test_only_those_in_allow_are_heard(self):
        daemon = Rig(self, listening_on(self.port, 'allow = "127.0.0.2"')).start()
        Station(self, self.port).wait_to_be_closed()
        Station(self, self.port, socket.SOCK_DGRAM).link.send(readings(1, 1))
        Station(self, self.port, socket.SOCK_DGRAM, host="127.0.0.2").report(2)
        Station(self, self.port, host="127.0.0.2").report(3)
        daemon.stop()
        self.assertEqual([each["number"] for each in daemon.list("export")], [2, 3])
        self.assertIn("turned 127.0.0.1 away", daemon.log)

    def test_a_station_that_dials_200_times_and_never_hangs_up(self):
        daemon = Rig(self, source("field", self.port)).start()
        neighbour = Station(self, self.port).report(0, sender=2)
        before = descriptors(daemon)
        for number in range(200):
            newest = Station(self, self.port).report(number)
        wait_until(
            lambda: descriptors(daemon) <= before + MOST_LINKS + 4, "old links to close"
        )
        newest.report(200)
        neighbour.report(1, sender=2)

    def test_the_limit_on_descriptors_is_raised_and_never_reached(self):
        other = free_port()
        config = source("a", self.port) + source("b", other)
        daemon = Rig(self, config, prefix=limited_to(64, 200)).start()
        station = Station(self, self.port).report(0)
        for _ in range(150):
            Station(self, self.port)
            Station(self, other)
        wait_until(lambda: "the process's limit of 100" in daemon.log, "the limit")
        station.report(1)

        def is_served():
            with contextlib.suppress(ConnectionError, self.failureException):
                return Station(self, other).report(2)

        wait_until(is_served, "a newcomer to be served")
        self.assertNotIn("not reloaded", daemon.reload())
        daemon.stop()
        self.assertNotIn("EMFILE", daemon.log)

    def test_the_select_reactor_is_kept_below_its_limit(self):
        raise_descriptor_limit()
        daemon = Rig(self, source("a", self.port))
        with (daemon.extras / "sitecustomize.py").open("a") as file:
            file.write("from twisted.internet.selectreactor import install; install()")
        daemon.start()
        station = Station(self, self.port).report(0)
        for number in range(1, 12):
            for _ in range(100):
                Station(self, self.port)
            station.report(number)
        wait_until(lambda: "the process's limit of 512" in daemon.log, "the limit")
        daemon.stop()
        self.assertIn("--reactor=poll", daemon.log)
        self.assertNotIn("Traceback", daemon.log)


class TLSTests(SynchronousTestCase):
    def setUp(self):
        self.port = free_port()
        self.authority = Authority(scratch(self))
        self.server = self.authority.issue("localhost")

    def context(self, identity=None):
        context = ssl.create_default_context(cafile=self.authority.certificate)
        if identity:
            context.load_cert_chain(*identity)
        return context

    def assert_refused(self, **options):
        with self.assertRaises((OSError, self.failureException)):
            Station(self, self.port, **options).report(99)

    def test_client_certificates_and_a_change_of_authority(self):
        trusted = scratch(self) / "trusted.pem"
        trusted.write_bytes(self.authority.certificate.read_bytes())
        settings = f"""
            max_connections = 3
            tls.certificate = "{self.server.certificate}"
            tls.private_key = "{self.server.key}"
            tls.client_ca = "{trusted}"
        """
        daemon = Rig(self, source("field", self.port, settings)).start()
        other = Authority(scratch(self), "other")
        ours = self.context(self.authority.issue("station"))
        theirs = self.context(other.issue("station"))

        station = Station(self, self.port, tls=ours).report(1)
        for tls in (None, self.context(), theirs):
            self.assert_refused(tls=tls)
        wait_until(lambda: "TLS handshake with 127.0.0.1" in daemon.log, "the reason")
        mute = [Station(self, self.port) for _ in range(6)]
        for each in mute[:4]:
            each.wait_to_be_closed()
        station.report(2)

        trusted.write_bytes(other.certificate.read_bytes())
        self.assertIn("sources changed: field", daemon.reload())
        self.assert_refused(tls=ours)
        Station(self, self.port, tls=theirs).report(3)
        daemon.stop()
        self.assertEqual([each["number"] for each in daemon.list("export")], [1, 2, 3])

    def test_twisteds_ssl_endpoint_keeps_to_allow(self):
        listen = (
            f"ssl:{self.port}:interface=127.0.0.1:privateKey={self.server.key}"
            f":certKey={self.server.certificate}"
        )
        daemon = Rig(self, source("field", listen, 'allow = "127.0.0.2"')).start()
        self.assert_refused(tls=self.context())
        Station(self, self.port, host="127.0.0.2", tls=self.context()).report(1)
        self.assertIn("sources changed: field", daemon.reload(source("field", listen)))
        Station(self, self.port, tls=self.context()).report(2)
        daemon.stop()
