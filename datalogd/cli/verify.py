"""``datalogd verify``: read the whole journal, and report any damage."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import closing, suppress
from itertools import islice

from datalogd._util.logs import printable
from datalogd.cli.arguments import add_location
from datalogd.cli.progress import Progress
from datalogd.cli.reading import open_reader
from datalogd.journal import JournalError
from datalogd.journal.database import damaged
from datalogd.journal.verify import find_damage
from datalogd.verbs import CommandError

EXAMPLE = "datalogd verify --data /mnt/backups/2026-01-05"

MOST_FINDINGS = 100


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_location(parser)
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    with open_reader(arguments) as reader:
        count = 0
        with suppress(JournalError):  # `find_damage` will report the cause.
            count = reader.count()
        with (
            Progress(count) as progress,
            closing(find_damage(reader, progress.show)) as damage,
        ):
            findings = list(map(printable, islice(damage, MOST_FINDINGS)))
    if findings:
        how = "as above" if len(findings) < MOST_FINDINGS else "as above, and further"
        raise CommandError("\n".join([*findings, str(damaged(reader.path, how))]))
    print(f"{reader.path} is intact: {count:,} records", file=sys.stderr)
