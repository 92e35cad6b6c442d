"""What the verbs share in reading their arguments."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path
from textwrap import indent
from typing import Any


class CommandError(Exception):
    """Ends the command with this message, and exit status 1."""


def add_verb(verbs: Any, name: str, summary: str, example: str) -> ArgumentParser:
    """Add a sub-command whose help ends with an example."""
    parser: ArgumentParser = verbs.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="example:\n" + indent(example.strip(), "  "),
        formatter_class=RawDescriptionHelpFormatter,
    )
    return parser


def add_location(parser: ArgumentParser) -> None:
    """Add ``--config`` and ``--data``."""
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="the configuration (default: ./datalogd.toml, if it exists)",
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="the data directory (default: the configuration's, or ./datalogd-data)",
    )
