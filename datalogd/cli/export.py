"""``datalogd export``: print stored records."""

import shlex
import sys
from argparse import ArgumentParser, Namespace

from datalogd._util.logs import printable
from datalogd.cli.progress import Progress
from datalogd.cli.reading import add_selection, open_reader, selection_from, why_nothing
from datalogd.journal import Selection
from datalogd.status.export import Exported, SeveralStreams, export
from datalogd.status.report import counted
from datalogd.verbs import CommandError

EXAMPLE = """
datalogd export --format csv --station 12 --since 2026-01-05 > station12.csv
datalogd export --format toa5 --station 12 --table hourly > hourly.dat
"""

_MOST_SUGGESTED = 10


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_selection(parser)
    parser.add_argument(
        "--format",
        choices=("jsonl", "csv", "toa5"),
        default="jsonl",
        help="toa5 holds one table of one station (default: jsonl)",
    )
    parser.add_argument(
        "--raw",
        action="store_true",
        help="print records as they were sent, with the device's names and values",
    )
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    selection = selection_from(arguments)
    with open_reader(arguments) as reader:
        try:
            with Progress(1) as progress:
                done = export(
                    reader,
                    selection,
                    arguments.format,
                    sys.stdout,
                    lambda done, count: progress.show(done, f"{count:,} records"),
                    raw=arguments.raw,
                )
        except SeveralStreams as error:
            raise CommandError(
                "a TOA5 file holds one table of one station, and several are "
                "selected; choose one, such as:\n"
                + "\n".join(map(_flags, error.args[:_MOST_SUGGESTED]))
            ) from None
        if done.from_format_1:
            print(printable(_not_as_sent(done)), file=sys.stderr)
        if not done.records and (selection != Selection() or sys.stderr.isatty()):
            print(printable(why_nothing(reader, selection)), file=sys.stderr)


def _not_as_sent(done: Exported) -> str:
    note = (
        f"note: release 1.0.0 stored {counted(done.from_format_1, 'record')} with "
        "labels already applied. A name or a scale that had left the configuration "
        "before the upgrade cannot be undone."
    )
    if done.already_scaled:
        fields = ", ".join(map(repr, sorted(done.already_scaled)))
        note += f" It scaled {fields}: those raw values are gone, and print as missing."
    return note


def _flags(key: tuple[str, str, str]) -> str:
    source, station, table = (printable(shlex.quote(name)) for name in key)
    return f"  --source={source} --station={station} --table={table}"
