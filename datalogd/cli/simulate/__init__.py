"""``datalogd simulate``: a module for each device, shaped like a verb's."""

from argparse import ArgumentParser
from importlib import import_module

from datalogd.cli.arguments import add_verb

EXAMPLE = "datalogd simulate sixnet --connect tcp:127.0.0.1:1594 --count 100"

_DEVICES = {
    "sixnet": "report records as SIXNET stations do",
    "ldep": "serve records as LoggerNet does",
    "net0": "act as a NET0 station",
    "log4": "act as a Log4 meter",
}


def configure(parser: ArgumentParser) -> None:
    """Add a sub-command for each device."""
    devices = parser.add_subparsers(metavar="PROTOCOL", required=True)
    for name, summary in _DEVICES.items():
        module = import_module(f"{__name__}.{name}")
        module.configure(add_verb(devices, name, summary, module.EXAMPLE))
