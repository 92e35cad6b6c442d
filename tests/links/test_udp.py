from twisted.internet import reactor
from twisted.internet.endpoints import (
    clientFromString,
    connectProtocol,
    serverFromString,
)
from twisted.internet.protocol import Factory
from twisted.trial.unittest import TestCase

from datalogd.links import udp
from tests.links.test_serial import Collecting


class Counting(Collecting):
    """Answers each datagram with how many its peer has sent."""

    count = 0

    def dataReceived(self, data):
        self.count += 1
        self.transport.write(b"%b %d" % (data, self.count))


class UDPTests(TestCase):
    async def setUp(self):
        endpoint = serverFromString(reactor, "udp:0:interface=127.0.0.1")
        self.port = await endpoint.listen(Factory.forProtocol(Counting))
        self.addCleanup(self.port.stopListening)

    async def client(self):
        endpoint = clientFromString(
            reactor, f"udp:127.0.0.1:{self.port.getHost().port}"
        )
        protocol = await connectProtocol(endpoint, Collecting())
        self.addCleanup(lambda: protocol.transport.loseConnection() or protocol.closed)
        return protocol

    def ask(self, client, data):
        client.transport.write(data)
        return client.received.get()

    async def test_each_peer_has_a_protocol_of_its_own(self):
        a, b = await self.client(), await self.client()
        replies = [await self.ask(client, b"x") for client in (a, b, a)]
        self.assertEqual(replies, [b"x 1", b"x 1", b"x 2"])
        self.assertEqual(await self.ask(b, b"y" * 30_000), b"y" * 30_000 + b" 2")

    async def test_the_longest_silent_peer_makes_way(self):
        self.patch(udp, "MOST_PEERS", 2)
        a, b, c = [await self.client() for _ in range(3)]
        replies = [await self.ask(client, b"") for client in (a, b, a, c, a, b)]
        self.assertEqual(replies, [b" 1", b" 1", b" 2", b" 1", b" 3", b" 1"])
