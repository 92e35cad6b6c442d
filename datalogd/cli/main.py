"""Choosing a verb, and turning errors into messages.

Each verb is a module of this package with a function ``configure(parser)``,
which adds its arguments and sets the default ``run`` to a function of them.
"""

import io
import os
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module

from datalogd import __version__
from datalogd.cli.arguments import CommandError, add_verb
from datalogd.journal.errors import JournalError
from datalogd.options import ConfigError

VERBS = {
    "init": "write a commented configuration file",
    "check": "report every mistake in a configuration",
    "status": "show links, streams and sinks, problems first",
    "export": "print stored records",
    "gaps": "list missing record numbers",
    "rejects": "list input and records that were refused",
    "replay": "deliver records to a sink again",
    "backup": "copy the journal, even while it is in use",
    "verify": "check the journal for damage",
    "plugins": "list wire formats and sinks",
    "ports": "list serial ports",
    "simulate": "play the part of a device",
    "decode": "explain captured frames",
    "net0": "talk to a NET0 station",
    "log4": "talk to a Log4 meter",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    parser = build_parser(argv[0] if argv else None)
    if not argv:
        parser.print_help(sys.stderr)
        return 2
    if argv[0] in ("run", "start", "serve") or argv[0].startswith("--demo"):
        parser.error(f"{parser.epilog}".replace("To", "to", 1))
    arguments = parser.parse_args(argv)
    try:
        status: int = arguments.run(arguments) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has seen enough. Spare Python's own flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (CommandError, ConfigError, JournalError, OSError) as error:
        text = str(error)
        if isinstance(error, OSError) and error.strerror:
            text = f"{error.filename}: " * bool(error.filename) + error.strerror
        for line in text.splitlines():
            print(f"datalogd: {line}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return status


def build_parser(chosen: str | None) -> ArgumentParser:
    """The parser, in which only the chosen verb has been imported and filled in."""
    parser = ArgumentParser(
        prog="datalogd",
        description="Work with a collector's data and devices.",
        epilog="To start the collector itself: twistd -n --pidfile= datalogd",
    )
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(metavar="VERB", required=True)
    for name, summary in VERBS.items():
        if name == chosen:
            module = import_module(f"datalogd.cli.{name}")
            module.configure(add_verb(verbs, name, summary, module.EXAMPLE))
        else:
            verbs.add_parser(name, help=summary)
    return parser
