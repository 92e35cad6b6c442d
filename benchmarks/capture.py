"""The processor time that capturing adds to each message."""

import time

from twisted.internet.address import IPv4Address
from twisted.internet.task import Clock

from benchmarks import load
from benchmarks.harness import Figures, Scope, collector, cpu_seconds
from benchmarks.intake import LINKS, drive, sixnet_messages
from datalogd.daemon.assembly import Source
from datalogd.links.base import Link
from datalogd.protocols import RecordFactory
from datalogd.records import Batch, Stream

BATCH = Batch(Stream("field", "1", "1", ()), [])
REPLY = bytes(26)


class Idle:
    """A protocol, a transport and a sink in one, that do as little as they can."""

    def __init__(self, sink=None):
        self.sink = sink

    def makeConnection(self, transport):
        self.transport = transport

    def dataReceived(self, data):
        self.sink.write(BATCH)
        self.transport.write(REPLY)

    def write(self, item):
        pass

    def getPeer(self):
        return IPv4Address("TCP", "192.0.2.1", 4000)


def cost_of_links(rounds, *, capturing):
    """Microseconds for one message's way through the links, in and out."""
    clock, factory, sink = Clock(), RecordFactory(Idle(), reactor=Clock()), Idle()
    clock.seconds = time.time
    link, source = Link(clock, "tcp:1594", factory), Source(clock, "field", "sixnet")
    if capturing:
        source.add_link(link)
        sink = source.diagnosis.watch(sink)
    factory.buildProtocol = lambda address: Idle(sink)
    link.startService()
    connections = [link.admit(Idle().getPeer()) for _ in range(LINKS)]
    for each in connections:
        each.makeConnection(Idle())
    message = load.sixnet_message(1, 0)
    began = time.process_time()
    for _ in range(rounds):
        for each in connections:
            each.dataReceived(message)
    return (time.process_time() - began) / rounds / LINKS * 1e6


def run(plan):
    """the share of the daemon's processor time, with 100 busy SIXNET links"""
    figures, rounds = Figures(), plan.size(2000, 20)
    messages = sixnet_messages(plan.size(600, 20))
    for _ in range(plan.rounds):
        added = cost_of_links(rounds, capturing=True)
        added -= cost_of_links(rounds, capturing=False)
        with Scope() as scope:
            daemon, port = collector(scope)
            before = cpu_seconds(daemon.start().process)
            count, _ = drive(scope, port, messages, plan.size(3, 0.3))
            whole = (cpu_seconds(daemon.process) - before) / count * 1e6
        figures.add("capture, µs / message", added)
        figures.add("the whole daemon, µs / message", whole)
        figures.add("capture, % of the whole", 100 * added / whole)
    figures.print()
