"""Arguments and output that are common to the verbs that read the journal."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import chain, islice
from pathlib import Path
from typing import Any

from datalogd._util.arguments import moment
from datalogd._util.logs import printable
from datalogd._util.timestamps import format_time
from datalogd.cli.arguments import add_location
from datalogd.daemon.config import data_directory
from datalogd.formats.jsonl import json_line
from datalogd.journal import JournalReader, Selection

_KINDS = ("source", "station", "table")


def add_selection(parser: ArgumentParser) -> None:
    """Add the arguments for `open_reader` and `selection_from`."""
    add_location(parser)
    for name in _KINDS:
        parser.add_argument(
            f"--{name}",
            action="append",
            metavar="NAME",
            help=f"only this {name}; may be repeated",
        )
    parser.add_argument(
        "--since",
        type=moment,
        metavar="TIME",
        help="from this time: 2026-01-05, 2026-01-05T09:30+01:00, or 2h for two "
        "hours ago. UTC unless it says otherwise",
    )
    parser.add_argument("--until", type=moment, metavar="TIME", help="before this time")


def selection_from(arguments: Namespace) -> Selection:
    """The records that the arguments ask for."""
    return Selection(
        sources=_names(arguments.source),
        stations=_names(arguments.station),
        tables=_names(arguments.table),
        since=arguments.since,
        until=arguments.until,
    )


def _names(given: list[Any] | None) -> list[str] | None:
    # Some versions of argparse turn the value in --station=-- into an empty list.
    return given and ["--" if name == [] else name for name in given]


def why_nothing(reader: JournalReader, selection: Selection) -> str:
    """Explain why a selection holds no records, with names that it may have meant."""
    columns = list(zip(*reader.stream_names(), strict=True))
    wanted = (selection.sources, selection.stations, selection.tables)
    for kind, names, column in zip(_KINDS, wanted, columns, strict=False):
        for name in set(names or ()) - (known := set(column)):
            nearest = get_close_matches(name, known, n=5, cutoff=0.5) or sorted(known)
            listed = ", ".join(map(repr, nearest[:5]))
            return f"no records match: there is no {kind} {name!r}; there is {listed}"
    times = {"since": selection.since, "before": selection.until}
    return "no records match" + "".join(
        f" {word} {format_time(time)}" for word, time in times.items() if time
    )


def directory_from(arguments: Namespace) -> Path:
    """The data directory that ``--config`` and ``--data`` point to."""
    return data_directory(arguments.config, arguments.data)


def open_reader(arguments: Namespace) -> JournalReader:
    """The journal that ``--config`` and ``--data`` point to."""
    return JournalReader(directory_from(arguments))


def add_listing_format(parser: ArgumentParser) -> None:
    """Add ``--format``, for `print_listing`."""
    parser.add_argument(
        "--format", choices=("table", "jsonl"), default="table", help="(default: table)"
    )


def print_listing(
    format: str,
    items: Iterable[Mapping[str, object]],
    columns: Sequence[str],
    if_empty: str,
) -> None:
    """Print items as JSON lines with every key, or as a table of `columns`."""
    if format == "jsonl":
        sys.stdout.writelines(json_line(item) + "\n" for item in items)
        return
    rows = ([_cell(item[name]) for name in columns] for item in items)
    first = list(islice(rows, 1000))  # The first rows set the columns' widths.
    if not first:
        print(if_empty, file=sys.stderr)
        return
    first.insert(0, [name.replace("_", " ").upper() for name in columns])
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for row in chain(first, rows):
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _cell(value: object) -> str:
    return "-" if value is None else printable(str(value))
