"""Tektyte Log4.USB and Log4.PoE power meters."""

from datalogd.protocols.log4.errors import Log4Error
from datalogd.protocols.log4.options import Log4Options
from datalogd.protocols.log4.protocol import Log4Factory, Log4Protocol, build_factory

__all__ = ["Log4Error", "Log4Factory", "Log4Options", "Log4Protocol", "build_factory"]
