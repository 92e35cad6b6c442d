"""``datalogd gaps``: list the record numbers that are missing."""

from argparse import ArgumentParser, Namespace

from datalogd.cli.reading import (
    add_listing_format,
    add_selection,
    open_reader,
    print_listing,
    selection_from,
)
from datalogd.journal.reader import Gap

EXAMPLE = "datalogd gaps --station 12 --format jsonl"


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_selection(parser)
    add_listing_format(parser)
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    with open_reader(arguments) as reader:
        gaps = (gap._asdict() for gap in reader.gaps(selection_from(arguments)))
        print_listing(arguments.format, gaps, Gap._fields, "no gaps")
