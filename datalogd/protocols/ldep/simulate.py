"""``datalogd simulate ldep``."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from twisted.internet.task import coiterate

from datalogd.formats.toa5 import BadFile, Toa5File
from datalogd.formats.toa5.cells import DATE_ORDERS, DECIMAL_MARKS
from datalogd.interfaces import IBench
from datalogd.protocols.ldep.decoder import RTMS, STANDARD
from datalogd.protocols.ldep.device import FAULTS, LoggerNet, LoggerNetOptions
from datalogd.protocols.ldep.encoder import NUMBERS, Encoder, Outgoing
from datalogd.protocols.ldep.options import as_encoding
from datalogd.protocols.ldep.server import REISSUE_SECONDS
from datalogd.verbs import (
    CommandError,
    add_faults,
    add_link,
    argument_type,
    duration,
    moment,
    rate,
    whole_number,
)

EXAMPLE = """
datalogd simulate ldep --rate 0.2 --format standard
datalogd simulate ldep --from CR1000_Hourly.dat
"""

_WEATHER_ONLY = ("backlog", "first", "start")
_FILE_ONLY = ("encoding", "date_order", "decimal")


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_link(parser, listen="tcp:1200:interface=127.0.0.1")
    add = parser.add_argument
    add("--format", choices=(RTMS, STANDARD), default=RTMS, help="(default: rtms)")
    add("--rate", type=rate, help="records a second (default: 1; a file goes at once)")
    add("--count", type=whole_number(1), help="records to serve, then exit")
    add("--station", metavar="NAME", help="(default: Weather, or the file's)")
    add("--table", metavar="NAME", help="(default: Samples, or the file's)")
    add(
        "--retry",
        type=duration,
        default=REISSUE_SECONDS,
        help="time before a record is sent again (default: 60s)",
    )
    add_faults(parser, FAULTS)

    add = parser.add_argument_group("made-up weather").add_argument
    add(
        "--backlog",
        type=whole_number(0),
        help="records that are already collected, and go at once (default: --count)",
    )
    add("--first", type=whole_number(0, NUMBERS - 1), help="the first record's number")
    add("--start", type=moment, metavar="TIME", help="the first record's time")

    add = parser.add_argument_group("a file").add_argument
    add("--from", dest="file", type=Path, help="serve this TOA5 file, then exit")
    add(
        "--encoding",
        type=argument_type(as_encoding),
        help="(default: UTF-8, UTF-16 or Windows-1252)",
    )
    add("--date-order", choices=DATE_ORDERS, help="how to read 01/02/2026")
    add("--decimal", choices=DECIMAL_MARKS, help="the decimal mark, to read 1,234")
    parser.set_defaults(run=_run)


async def _run(arguments: Namespace, bench: IBench) -> None:
    for name in _WEATHER_ONLY if arguments.file else _FILE_ONLY:
        if getattr(arguments, name) is not None:
            verdict = "does not go with" if arguments.file else "needs"
            raise CommandError(f"--{name.replace('_', '-')} {verdict} --from")
    try:
        file = _open(arguments) if arguments.file else None
        options = _options(arguments, file)
        records = None
        if file is not None:
            # A first pass finds any row that cannot be sent, before one is sent.
            # The cooperator lets an interrupt through meanwhile.
            await coiterate(_records(file, options))
            records = _records(file, options)
        await bench.play(
            LoggerNet(bench.reactor, options, bench.faults, records),
            announcement=f"serving {options.station},{options.table}",
        )
    except BadFile as error:
        raise CommandError(f"{arguments.file}: {error}") from None
    except OverflowError:
        raise CommandError(
            "the records' times leave the calendar; change --start, --rate or --backlog"
        ) from None


def _open(arguments: Namespace) -> Toa5File:
    if not arguments.file.is_file():
        raise BadFile(
            "it is not a plain file" if arguments.file.exists() else "no such file"
        )
    file = Toa5File(
        arguments.file, **{name: getattr(arguments, name) for name in _FILE_ONLY}
    )
    for note in file.notes:
        print(f"datalogd: {arguments.file}: {note}", file=sys.stderr)
    return file


def _options(arguments: Namespace, file: Toa5File | None) -> LoggerNetOptions:
    names: dict[str, Any] = {}
    for key in ("station", "table"):
        name = getattr(arguments, key) or getattr(file or LoggerNetOptions, key)
        forbidden = ',("' if arguments.format == RTMS else ""
        if not name or not name.isprintable() or set(name) & set(forbidden):
            raise CommandError(
                f"LDEP cannot carry the {key} name {name!r}; give one with --{key}"
            )
        names[key] = name
    backlog = arguments.count if arguments.backlog is None else arguments.backlog
    return LoggerNetOptions(
        **names,
        format=arguments.format,
        interval=1 / arguments.rate if arguments.rate else 0 if file else 1,
        backlog=0 if file else backlog or 0,
        count=arguments.count,
        first_number=arguments.first or 0,
        first_time=arguments.start.timestamp() if arguments.start else None,
        reissue=arguments.retry,
    )


def _records(file: Toa5File, options: LoggerNetOptions) -> Iterator[Outgoing]:
    encoder = None
    for row in file.rows():
        try:
            encoder = encoder or Encoder(
                options.format, options.station, options.table, file.fields
            )
            yield encoder.encode(row.number, row.time, row.values)
        except ValueError as error:
            raise BadFile(f"line {row.line}: {error}") from None
