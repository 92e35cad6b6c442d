"""``datalogd simulate net0``."""

from argparse import ArgumentParser, Namespace
from functools import partial

from datalogd.interfaces import IBench
from datalogd.options import Options
from datalogd.protocols.net0 import Layout, wire
from datalogd.protocols.net0.device import BOILER, FAULTS, Station, StationOptions
from datalogd.protocols.net0.verbs import add_message, message_from, shown, source_from
from datalogd.verbs import (
    CommandError,
    add_faults,
    add_link,
    add_timezone,
    duration,
    rate,
    whole_number,
)

EXAMPLE = """
datalogd simulate net0 --connect tcp:127.0.0.1:4001 --count 100 --fault corrupt
datalogd simulate net0 --listen tcp:4001:interface=127.0.0.1 --address 2 --polled
"""


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_link(parser)
    add = parser.add_argument
    add("--rate", type=rate, help="reports a second (default: 1, or 100 with --count)")
    add("--count", type=whole_number(1), help="reports and responses, then exit")
    add("--polled", action="store_true", help="send nothing until asked")
    add("--no-ack", action="store_true", help="report without asking for an ACK")
    add(
        "--address",
        type=whole_number(0, wire.HIGHEST_STATION),
        default=wire.POINT_TO_POINT,
        metavar="N",
        help="the station's number on a network (default: 0, point to point)",
    )
    add(
        "--to",
        type=whole_number(1, wire.BROADCAST),
        metavar="N",
        help="the station to report to, or 254 for all (default: the source's address)",
    )
    add_message(parser)
    add("--retry", type=duration, default=2.0, help="time between tries (default: 2s)")
    add_timezone(parser)
    add_faults(parser, FAULTS)
    parser.set_defaults(run=_run)


async def _run(arguments: Namespace, bench: IBench) -> None:
    options = _options(arguments, bench)
    show = partial(_print, options)
    await bench.play(Station(bench.reactor, options, bench.faults, on_accepted=show))


def _options(arguments: Namespace, bench: IBench) -> StationOptions:
    configured = arguments.config or arguments.source
    source = source_from(arguments, bench)[1] if configured else Options()
    nco, collector = message_from(arguments, source)
    layout, destination = collector.layout(nco), arguments.to or collector.address
    if destination and not arguments.address:
        raise CommandError("on a network, the station needs an --address")
    if arguments.address and not (destination or arguments.polled):
        raise CommandError("on a network, give --to or --polled")
    per_second = arguments.rate or (100 if arguments.count else 1)
    try:
        return StationOptions(
            address=arguments.address,
            destination=destination,
            nco=nco,
            layout=layout if layout.variables else BOILER,
            interval=None if arguments.polled else 1 / per_second,
            count=arguments.count,
            acknowledge=not arguments.no_ack,
            retry=arguments.retry,
            zone=arguments.timezone,
        )
    except ValueError as error:
        raise CommandError(str(error)) from None


def _print(options: StationOptions, frame: wire.Frame) -> None:
    layout = options.layout if frame.nco == options.nco else Layout()
    pairs = zip(layout.fields, layout.decode(frame.data), strict=True)
    values = (f"{field.name}={shown(value)}" for field, value in pairs)
    print(f"message {frame.nco}:", *values, flush=True)
