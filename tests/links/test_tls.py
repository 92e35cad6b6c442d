from cryptography.hazmat.primitives import serialization
from twisted.internet.address import IPv4Address
from twisted.internet.protocol import Protocol

from datalogd.links.listener import CannotListen
from datalogd.links.tls import HANDSHAKE_SECONDS, tls_from_config
from datalogd.options import Options
from tests.links.test_listener import FakePort, ListenerCase
from tests.support.certificates import Authority
from tests.support.processes import scratch


class Shy(Protocol):
    def connectionMade(self):
        raise AssertionError("a peer that has proved nothing reached the protocol")

    def connectionLost(self, reason):
        self.connectionMade()


class TLSTests(ListenerCase):
    def setUp(self):
        super().setUp()
        self.directory = scratch(self)
        self.authority = Authority(self.directory)
        self.server = self.authority.issue("localhost")
        self.factory.protocol = Shy

    def read(self, **changes):
        table = {"certificate": self.server.certificate, "private_key": self.server.key}
        table = {key: value.name for key, value in (table | changes).items() if value}
        options = Options({"tls": table}, directory=self.directory)
        return tls_from_config(options), options.problems()

    def test_one_file_may_hold_the_chain_and_the_key(self):
        both = self.directory / "both.pem"
        files = (*self.server, self.authority.certificate)
        both.write_bytes(b"".join(each.read_bytes() for each in files))
        tls, problems = self.read(certificate=both, private_key=None)
        self.assertEqual((len(tls.extraCertChain), problems), (1, []))

    def test_mistakes(self):
        locked = self.directory / "locked.key"
        locked.write_bytes(
            serialization.load_pem_private_key(
                self.server.key.read_bytes(), None
            ).private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.BestAvailableEncryption(b"phrase"),
            )
        )
        for changes, reason in [
            ({"certificate": None}, "tls.certificate: is required"),
            ({"certificate": self.directory / "absent"}, "No such file"),
            ({"certificate": self.server.key}, "holds no certificate"),
            ({"private_key": None}, "name one with private_key"),
            ({"private_key": locked}, "without a pass phrase"),
            ({"private_key": self.authority.issue("other").key}, "mismatch"),
            ({"client_ca": self.server.key}, "tls.client_ca: "),
            ({"clientca": self.authority.certificate}, 'did you mean "client_ca"'),
        ]:
            tls, (problem,) = self.read(**changes)
            self.assertIsNone(tls)
            self.assertIn(reason, problem)

    def test_an_unfinished_handshake_counts_and_runs_out_of_time(self):
        listener = self.started(tls=self.read()[0], max_connections=2)
        links = [self.dial(listener, says=b"\x16\x03") for _ in range(3)]
        self.assert_open(links, [0, 1, 1])
        self.clock.advance(HANDSHAKE_SECONDS)
        self.assert_open(links, [0, 0, 0])

    def test_stopping_does_not_wait_for_a_handshake(self):
        listener = self.started(tls=self.read()[0])
        self.dial(listener)
        self.successResultOf(listener.stopService())

    def test_a_udp_socket_from_systemd_is_refused(self):
        port = FakePort()
        port.getHost = lambda: IPv4Address("UDP", "127.0.0.1", 1594)
        self.assertRaises(CannotListen, self.started, port=port, tls=self.read()[0])
        self.assertFalse(port.is_open)
