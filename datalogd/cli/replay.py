"""``datalogd replay``: have stored records delivered to a sink again."""

import sys
from argparse import ArgumentParser, Namespace

from datalogd._util.arguments import moment
from datalogd._util.timestamps import EARLIEST, format_time
from datalogd.cli.arguments import CommandError, add_location
from datalogd.cli.reading import directory_from, open_reader
from datalogd.journal import Selection
from datalogd.journal.cursors import read_cursors, rewind
from datalogd.journal.editor import editing
from datalogd.options import suggestion

EXAMPLE = """
datalogd replay archive --since 2026-01-05
datalogd replay archive --all
"""


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("sink", help="its name in the configuration")
    add_location(parser)
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument(
        "--since",
        type=moment,
        metavar="TIME",
        help="the records of this time or later: 2026-01-05, or 2h for two hours ago",
    )
    which.add_argument("--all", action="store_true", help="all that the journal holds")
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    selection = Selection(since=arguments.since)
    with open_reader(arguments) as reader:
        known = reader.cursors()
        if arguments.sink not in known:
            hint = suggestion(arguments.sink, known) or "; no sink has run here yet"
            raise CommandError(f"there is no sink {arguments.sink!r}{hint}")
        pages = (page for page in reader.pages(selection) if page.chunks)
        first = next(pages, None)
    scope = f"since {format_time(arguments.since)}" if arguments.since else "at all"
    if first is None:
        print(f"nothing to replay: there are no records {scope}", file=sys.stderr)
        return
    with editing(directory_from(arguments)) as db:
        cursor = read_cursors(db)[arguments.sink]
        rewind(db, cursor, first.chunks[0].position, max(selection.earliest, EARLIEST))
    what = f"its records {scope}" if arguments.since else "all its records"
    print(f"{arguments.sink} will get {what} again", file=sys.stderr)
