"""``datalogd export``: print stored records."""

import shlex
import sys
from argparse import ArgumentParser, Namespace

from datalogd._util.logs import printable
from datalogd.cli.arguments import CommandError
from datalogd.cli.progress import Progress
from datalogd.cli.reading import add_selection, open_reader, selection_from, why_nothing
from datalogd.journal import Selection
from datalogd.status.export import SeveralStreams, export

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
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    selection = selection_from(arguments)
    with open_reader(arguments) as reader:
        try:
            with Progress(1) as progress:
                records = export(
                    reader,
                    selection,
                    arguments.format,
                    sys.stdout,
                    lambda done, count: progress.show(done, f"{count:,} records"),
                )
        except SeveralStreams as error:
            raise CommandError(
                "a TOA5 file holds one table of one station, and several are "
                "selected; choose one, such as:\n"
                + "\n".join(map(_flags, error.args[:_MOST_SUGGESTED]))
            ) from None
        if not records and (selection != Selection() or sys.stderr.isatty()):
            print(printable(why_nothing(reader, selection)), file=sys.stderr)


def _flags(key: tuple[str, str, str]) -> str:
    source, station, table = (printable(shlex.quote(name)) for name in key)
    return f"  --source={source} --station={station} --table={table}"
