"""``datalogd check``: report every mistake in a configuration."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from twisted.logger import globalLogBeginner

from datalogd._util.logs import printable
from datalogd._util.reactors import global_reactor
from datalogd.cli.arguments import add_location
from datalogd.daemon.collector import Collector
from datalogd.daemon.config import DEFAULT_FILE, load_config
from datalogd.options import ConfigError
from datalogd.status.report import counted

EXAMPLE = "datalogd check --config /etc/datalogd/datalogd.toml"


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_location(parser)
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    # Hide the tracebacks of plugins that fail to import. If the configuration uses
    # such a plugin, that is reported as a mistake.
    globalLogBeginner.beginLoggingTo([], discardBuffer=True, redirectStandardIO=False)
    config = load_config(arguments.config or DEFAULT_FILE, arguments.data)
    try:
        collector = Collector(global_reactor(), config)
    except ConfigError as error:
        count = counted(len(error.problems), "mistake")
        lines = map(printable, error.problems)
        raise ConfigError(*lines, f"{config.path} has {count}") from None
    for note in _notes(collector):
        print(f"note: {printable(note)}", file=sys.stderr)
    print(
        f"{config.path} is valid: {counted(len(collector.sources), 'source')}, "
        f"{counted(len(collector.forwarders), 'sink')}, data in {config.data}",
        file=sys.stderr,
    )


def _notes(collector: Collector) -> Iterator[str]:
    """Things that look wrong, but may be right where the daemon will really run."""
    if not collector.sources:
        yield "there are no sources, so nothing will be collected"
    data = collector.config.data
    nearest = next(each for each in (data, *data.parents) if os.path.exists(each))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        yield f"data: {nearest} is not a directory that this user can write to"
