"""``decode``, ``simulate`` and a verb of its own for the readings format."""

import re
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Iterator
from typing import Any

from datalogd_readings import parse
from twisted.internet.defer import Deferred, TimeoutError
from twisted.internet.protocol import Factory
from twisted.internet.task import LoopingCall
from twisted.protocols.basic import LineOnlyReceiver
from zope.interface import implementer

from datalogd.interfaces import IBench, IExplainer, ISimulator, IVerb
from datalogd.protocols import Explanation
from datalogd.verbs import CommandError, add_faults, add_link, rate, whole_number


@implementer(IExplainer)
class ReadingsExplainer:
    name = "readings"
    flags: dict[str, str] = {}  # noqa: RUF012

    def explain(self, data: bytes, **flags: bool) -> Iterator[Explanation]:
        for match in re.finditer(rb"[^\n]*\n|[^\n]+", data):
            offset, line = match.start(), match[0]
            if re.fullmatch(rb"(OK \d+|BAD)\n", line):
                yield Explanation(offset, line, "answer")
                continue
            try:
                reading = parse(line)
            except ValueError as error:
                yield Explanation(offset, line, "bad line", problem=str(error))
            else:
                details = [(key, str(item)) for key, item in reading._asdict().items()]
                yield Explanation(offset, line, "reading", details)


class LoggerProtocol(LineOnlyReceiver):
    """Sends its factory's current line at each tick, until it is answered."""

    delimiter = b"\n"
    factory: "Logger"

    def connectionMade(self) -> None:
        self._ticks = LoopingCall(lambda: self.sendLine(self.factory.line()))
        self._ticks.start(1 / self.factory.arguments.rate)

    def connectionLost(self, reason: Any = None) -> None:
        self._ticks.stop()

    def lineReceived(self, line: bytes) -> None:
        counters = self.factory.counters
        if line == b"OK %d" % counters["acknowledged"]:
            counters["acknowledged"] += 1
            if counters["acknowledged"] == self.factory.arguments.count:
                self.factory.finished.callback(None)


class Logger(Factory):
    """A simulated logger. `IBench.play` needs its `finished` and `counters`."""

    protocol = LoggerProtocol

    def __init__(self, arguments: Namespace, bench: IBench) -> None:
        self.arguments = arguments
        self.finished: Deferred[None] = Deferred()
        self.counters: Counter[str] = Counter()
        self._faults = bench.faults
        self._started = int(bench.reactor.seconds())

    def line(self) -> bytes:
        if self._faults.strikes("garble"):
            return b"#?!"
        number = self.counters["acknowledged"]
        return b"shed %d %d t=3.5" % (number, self._started + number)


@implementer(ISimulator)
class ReadingsSimulator:
    name = "readings"
    summary = "act as a logger of readings"
    example = "datalogd simulate readings --count 10"

    def configure(self, parser: ArgumentParser) -> None:
        add_link(parser, connect="tcp:127.0.0.1:7000")
        add_faults(parser, {"garble": "a line of nonsense"})
        parser.add_argument("--rate", type=rate, default=1.0, help="lines a second")
        parser.add_argument("--count", type=whole_number(1), help="lines, then exit")
        parser.set_defaults(run=self.run)

    async def run(self, arguments: Namespace, bench: IBench) -> None:
        await bench.play(Logger(arguments, bench))


@implementer(IVerb)
class ReadingsVerb:
    name = "readings"
    summary = "send one reading to a collector"
    example = "datalogd readings tcp:127.0.0.1:7000 shed 1 1767605400 t=3.5"

    def configure(self, parser: ArgumentParser) -> None:
        parser.add_argument("endpoint")
        parser.add_argument("words", nargs="+", help="the line to send")
        parser.set_defaults(run=self.run)

    async def run(self, arguments: Namespace, bench: IBench) -> None:
        answer: Deferred[bytes] = Deferred()
        factory = Factory.forProtocol(LineOnlyReceiver)
        link = await bench.connect(arguments.endpoint, factory)
        link.delimiter, link.lineReceived = b"\n", answer.callback
        link.sendLine(" ".join(arguments.words).encode())
        try:
            print((await answer.addTimeout(5, bench.reactor)).decode())
        except TimeoutError:
            raise CommandError("the collector did not answer") from None
