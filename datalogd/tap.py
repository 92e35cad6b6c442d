"""``twistd datalogd``: the options, and what belongs to the process as a whole."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

from twisted.application.service import IService, MultiService
from twisted.logger import Logger
from twisted.python import usage

from datalogd.config import load_config
from datalogd.journal import JournalError
from datalogd.journal.database import check_unlocked
from datalogd.links.listener import CannotListen
from datalogd.options import ConfigError
from datalogd.service import Collector

_log = Logger(namespace="datalogd")


class Options(usage.Options):
    """The command line."""

    synopsis = "[--config FILE] [--data DIR] [--demo]"
    longdesc = "Example: twistd -n --pidfile= datalogd --config datalogd.toml"
    optParameters: ClassVar = [
        ["config", "c", None, "The configuration (default: ./datalogd.toml).", Path],
        [
            "data",
            "d",
            None,
            "The data directory, in place of the configured one.",
            Path,
        ],
    ]
    optFlags: ClassVar = [
        ["demo", None, "Run simulated devices of all four protocols."]
    ]


class _Daemon(MultiService):
    """Ends the process with one clear message if the collector cannot start."""

    def __init__(self, collector: Collector, demo: IService | None) -> None:
        super().__init__()
        if demo is not None:
            demo.setServiceParent(self)
        collector.setServiceParent(self)
        self._collector = collector

    def privilegedStartService(self) -> None:
        with _refusing_to_start():
            super().privilegedStartService()

    def startService(self) -> None:
        with _refusing_to_start():
            super().startService()
        if self._collector.config.path is None:
            _log.info(
                "no configuration file, so only this machine can connect. To open "
                "it up, run `datalogd init` and edit datalogd.toml"
            )


def makeService(options: Options) -> IService:
    """Check the configuration and build the daemon. Nothing is opened yet."""
    from twisted.internet import reactor

    with _refusing_to_start():
        config = load_config(options["config"], options["data"])
        demo = None
        if options["demo"]:
            from datalogd.demo import Demo

            demo = Demo(reactor)
            config = demo.extend(config)
        collector = Collector(reactor, config)
        check_unlocked(config.data)
    return _Daemon(collector, demo)


@contextmanager
def _refusing_to_start() -> Iterator[None]:
    try:
        yield
    except (CannotListen, ConfigError, JournalError) as error:
        # By now twistd may have turned sys.stderr into the log.
        for line in str(error).splitlines():
            print(f"datalogd: {line}", file=sys.__stderr__, flush=True)
        raise SystemExit(1) from None
