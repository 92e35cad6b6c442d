"""Campbell Scientific's LoggerNet Data Export, in its RTMS and Standard formats."""

from datalogd.protocols.ldep.options import LDEPOptions
from datalogd.protocols.ldep.protocol import LDEPFactory, LDEPProtocol
from datalogd.protocols.ldep.protocol import build_factory as build_factory

__all__ = ["LDEPFactory", "LDEPOptions", "LDEPProtocol"]
