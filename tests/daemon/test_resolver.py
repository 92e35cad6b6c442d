import socket
import threading

from twisted.internet import reactor
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.defer import Deferred
from twisted.trial.unittest import TestCase

from datalogd.daemon.resolver import Resolver


class Receiver:
    def __init__(self):
        self.addresses, self.done = [], Deferred()
        self.addressResolved = self.addresses.append
        self.resolutionBegan = lambda resolution: None
        self.resolutionComplete = lambda: self.done.callback(self.addresses)


class ResolverTests(TestCase):
    callFromThread = reactor.callFromThread

    def addSystemEventTrigger(self, phase, event, action):  # noqa: N802
        self.addCleanup(action)

    def resolve(self, name, **options):
        receiver = Receiver()
        Resolver(self).resolveHostName(receiver, name, 1594, **options)
        return receiver.done

    async def test_addresses_of_both_families(self):
        self.assertEqual(
            await self.resolve("127.0.0.1"), [IPv4Address("TCP", "127.0.0.1", 1594)]
        )
        self.assertEqual(
            await self.resolve("::1", transportSemantics="UDP"),
            [IPv6Address("UDP", "::1", 1594)],
        )
        self.assertEqual(await self.resolve("::1", addressTypes=[IPv4Address]), [])

    async def test_a_failure_gives_no_addresses_and_uses_a_pool_of_its_own(self):
        threads = []

        def fail(*arguments, **options):
            threads.append(threading.current_thread().name)
            raise socket.gaierror

        self.patch(socket, "getaddrinfo", fail)
        self.assertEqual(await self.resolve("logger.invalid"), [])
        self.assertIn("datalogd resolver", threads[0])
