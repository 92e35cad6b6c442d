"""What the verbs that talk to devices share: the reactor, links and faults."""

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Awaitable, Callable, Mapping

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IProtocolFactory
from twisted.logger import LogEvent, LogLevel, formatEvent, globalLogBeginner
from twisted.python.failure import Failure

from datalogd._util.arguments import whole_number
from datalogd._util.reactors import global_reactor
from datalogd.cli.arguments import CommandError
from datalogd.interfaces import IReactor
from datalogd.links.connector import Connector
from datalogd.links.endpoints import client_endpoint, server_endpoint
from datalogd.links.link import Link
from datalogd.links.listener import CannotListen, Listener
from datalogd.protocols.faults import Faults


def run_reactor(work: Callable[[IReactor], Awaitable[int | None]]) -> int:
    """Run ``work(reactor)`` to its end, and return its exit status.

    An interrupt cancels it, and lets its ``finally`` clauses finish.
    """
    reactor = global_reactor()
    outcome: list[int | Failure | None] = []
    stopping = False

    async def main() -> None:
        try:
            outcome.append(await work(reactor))
        except CancelledError:
            outcome.append(130)
        except Exception:
            outcome.append(Failure())
        if not stopping:
            reactor.stop()

    def start() -> None:
        reactor.addSystemEventTrigger(
            "before", "shutdown", interrupt, Deferred.fromCoroutine(main())
        )

    def interrupt(running: Deferred[None]) -> Deferred[None]:
        nonlocal stopping
        stopping = True
        running.cancel()
        return running

    globalLogBeginner.beginLoggingTo([_show], redirectStandardIO=False)  # type: ignore[list-item]
    reactor.callWhenRunning(reactor.callLater, 0, start)
    reactor.run()
    result = outcome[0] if outcome else 130
    if isinstance(result, Failure):
        result.raiseException()
    return result or 0


def _show(event: LogEvent) -> None:
    ours = str(event.get("log_namespace")).startswith("datalogd")
    if ours or event["log_level"] >= LogLevel.error:
        print(formatEvent(event), file=sys.stderr)
        if "log_failure" in event:
            event["log_failure"].printTraceback(sys.stderr)


def add_link(parser: ArgumentParser, *, connect: str = "", listen: str = "") -> None:
    """Add ``--connect`` and ``--listen``. Give a default for one of them at most."""
    group = parser.add_mutually_exclusive_group(required=not (connect or listen))
    for flag, default, examples in [
        (
            "--connect",
            connect,
            "tcp:HOST:PORT, udp:HOST:PORT, serial:PATH or pty:PATH",
        ),
        ("--listen", listen, "tcp:PORT:interface=ADDRESS"),
    ]:
        hint = f" (default: {default})" if default else ""
        group.add_argument(flag, metavar="ENDPOINT", help=f"such as {examples}{hint}")
    parser.set_defaults(default_link=(connect, listen))


def open_link(
    reactor: IReactor, arguments: Namespace, factory: IProtocolFactory
) -> Link:
    """Start the link that the arguments of `add_link` ask for."""
    connect, listen = arguments.connect, arguments.listen
    if not (connect or listen):
        connect, listen = arguments.default_link
    if listen and listen.startswith(("serial:", "pty:")):
        connect, listen = listen, None
    try:
        link: Link = (
            Listener(reactor, listen, server_endpoint(reactor, listen), factory)
            if listen
            else Connector(reactor, connect, client_endpoint(reactor, connect), factory)
        )
        link.startService()
    except ValueError as error:
        raise CommandError(f"{connect or listen}: {error}") from None
    except CannotListen as error:
        raise CommandError(str(error)) from None
    return link


def add_faults(parser: ArgumentParser, faults: Mapping[str, str]) -> None:
    """Add ``--fault`` and ``--seed``, given what each fault does."""

    def parse(text: str) -> tuple[str, float]:
        name, _, chance = text.partition("=")
        if name not in faults:
            raise ArgumentTypeError(f"choose from {', '.join(faults)}, not {name!r}")
        if not 0 <= float(chance or 0.1) <= 1:
            raise ArgumentTypeError(f"a chance is from 0 to 1, not {chance}")
        return name, float(chance or 0.1)

    parse.__name__ = "fault"
    kinds = "; ".join(f"{name}: {effect}" for name, effect in faults.items())
    parser.add_argument(
        "--fault",
        type=parse,
        action="append",
        default=[],
        metavar="NAME[=CHANCE]",
        help=f"misbehave now and then (default chance: 0.1); may be repeated. {kinds}",
    )
    parser.add_argument(
        "--seed", type=whole_number(0), help="make the faults repeatable"
    )


def faults_from(arguments: Namespace) -> Faults:
    """The faults that the arguments of `add_faults` ask for."""
    return Faults(dict(arguments.fault), arguments.seed)


def rate(text: str) -> float:
    """An argument type: so many a second."""
    if not 0 < float(text) <= 1e6:
        raise ArgumentTypeError(f"must be above 0 and at most 1000000, not {text}")
    return float(text)


def report_counts(counts: Mapping[str, int]) -> None:
    """Print a simulator's closing line."""
    parts = [f"{name.replace('_', ' ')}: {count}" for name, count in counts.items()]
    print(", ".join(parts) or "nothing was sent", file=sys.stderr)
