"""``datalogd simulate log4``."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from datalogd.interfaces import IBench
from datalogd.protocols.log4.device import FAULTS, Meter, MeterOptions
from datalogd.verbs import add_faults, add_link, add_timezone, whole_number

EXAMPLE = """
datalogd simulate log4 --connect pty:/tmp/meter --rate 1000
datalogd simulate log4 --model poe --count 500 --fault noise=0.01
"""


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_link(parser, listen="tcp:4001:interface=127.0.0.1")
    add = parser.add_argument
    add(
        "--rate",
        type=rate,
        default=1000 / MeterOptions.period_ms,
        help="samples a second, to the nearest period of whole ms (default: 10)",
    )
    add("--count", type=whole_number(1), help="samples to send, then exit")
    add("--model", choices=("usb", "poe"), default="usb", help="(default: usb)")
    add("--firmware", type=int, choices=(1, 2), default=2, help="(default: 2)")
    add(
        "--serial-number",
        type=whole_number(0, 2**32 - 1),
        default=MeterOptions.serial_number,
        metavar="N",
        help="(default: %(default)s)",
    )
    add(
        "--clock-offset",
        type=whole_number(-(2**32), 2**32),
        default=0,
        metavar="N",
        help="seconds by which its clock is fast (default: 0)",
    )
    add_timezone(parser)
    add_faults(parser, FAULTS)
    parser.set_defaults(run=_run)


def rate(text: str) -> float:
    """An argument type: a rate at which a meter can sample."""
    if not 1e-6 <= float(text) <= 1000:
        raise ArgumentTypeError(f"must be from 0.000001 to 1000, not {text}")
    return float(text)


async def _run(arguments: Namespace, bench: IBench) -> None:
    options = MeterOptions(
        model=arguments.model,
        firmware=arguments.firmware,
        serial_number=arguments.serial_number,
        period_ms=round(1000 / arguments.rate),
        count=arguments.count,
        clock_offset=arguments.clock_offset,
        zone=arguments.timezone,
    )
    await bench.play(Meter(bench.reactor, options, bench.faults))
