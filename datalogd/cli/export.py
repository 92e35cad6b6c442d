"""``datalogd export``."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from datalogd.cli.progress import Progress
from datalogd.cli.reading import add_selection, open_reader, selection_from
from datalogd.journal import JournalReader, Selection
from datalogd.journal.decoding import to_batches
from datalogd.journal.reader import select_times
from datalogd.records import Batch
from datalogd.text.csv import CsvTable
from datalogd.text.jsonl import json_lines

EXAMPLE = "datalogd export --format csv --station 12 --since 2026-01-05 > station12.csv"


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_selection(parser)
    parser.add_argument(
        "--format", choices=("jsonl", "csv"), default="jsonl", help="(default: jsonl)"
    )
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    selection = selection_from(arguments)
    with open_reader(arguments) as reader:
        # Fixed first, so that no record can bring a field that the header lacks.
        positions = reader.positions()
        batches = _batches(reader, selection, positions)
        if arguments.format == "csv":
            table = CsvTable(reader.field_names(selection))
            sys.stdout.write(table.header())
            sys.stdout.writelines(map(table.rows, batches))
        else:
            for batch in batches:
                sys.stdout.write("\n".join(json_lines(batch)) + "\n")


def _batches(
    reader: JournalReader, selection: Selection, positions: range
) -> Iterator[Batch]:
    records = 0
    with Progress(len(positions)) as progress:
        for page in reader.pages(selection, positions.stop):
            for batch in select_times(to_batches(page.chunks), selection):
                records += len(batch.records)
                yield batch
            progress.show(page.next_position - positions.start, f"{records:,} records")
    if not records and sys.stderr.isatty():
        print("no records match", file=sys.stderr)
