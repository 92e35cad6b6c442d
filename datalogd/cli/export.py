"""``datalogd export``."""

import shlex
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Generator
from contextlib import closing

from datalogd._util.logs import printable
from datalogd.cli.arguments import CommandError
from datalogd.cli.progress import Progress
from datalogd.cli.reading import add_selection, open_reader, selection_from, why_nothing
from datalogd.formats.csv import CsvTable
from datalogd.formats.jsonl import JsonLines
from datalogd.formats.toa5 import Toa5Table
from datalogd.journal import JournalReader, Selection
from datalogd.journal.decoding import to_batches
from datalogd.journal.reader import select_times
from datalogd.records import Batch, Stream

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
        # Fixed first, so that no record can bring a field that the header lacks.
        positions = reader.positions()
        table: CsvTable | Toa5Table | JsonLines = JsonLines("\n")
        if arguments.format == "csv":
            table = CsvTable(reader.field_names(selection))
            sys.stdout.write(table.header())
        elif arguments.format == "toa5" and (
            versions := _one_stream(reader, selection, positions)
        ):
            table = Toa5Table(versions)
            sys.stdout.write(table.header())
        # Closed here, so that the line of progress is gone before any error shows.
        with closing(_batches(reader, selection, positions)) as batches:
            for batch in batches:
                sys.stdout.write("".join(table.lines(batch)))


def _one_stream(
    reader: JournalReader, selection: Selection, positions: range
) -> list[Stream]:
    """The selected stream, once for each list of fields that its records have."""
    versions: dict[Stream, None] = {}
    for page in reader.pages(selection, positions.stop):
        for stored in page.chunks:
            if stored.shape.stream not in versions and any(
                selection.earliest <= time <= selection.latest
                for time in stored.chunk.times()
            ):
                versions[stored.shape.stream] = None
        if len(keys := sorted({stream.key for stream in versions})) > 1:
            raise CommandError(
                "a TOA5 file holds one table of one station, and several are "
                "selected; choose one, such as:\n"
                + "\n".join(map(_flags, keys[:_MOST_SUGGESTED]))
            )
    return list(versions)


def _flags(key: tuple[str, str, str]) -> str:
    source, station, table = (printable(shlex.quote(name)) for name in key)
    return f"  --source={source} --station={station} --table={table}"


def _batches(
    reader: JournalReader, selection: Selection, positions: range
) -> Generator[Batch, None, None]:
    records = 0
    with Progress(len(positions)) as progress:
        for page in reader.pages(selection, positions.stop):
            for batch in select_times(to_batches(page.chunks), selection):
                records += len(batch.records)
                yield batch
            progress.show(page.next_position - positions.start, f"{records:,} records")
    if not records and (selection != Selection() or sys.stderr.isatty()):
        print(printable(why_nothing(reader, selection)), file=sys.stderr)
