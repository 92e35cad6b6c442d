"""SIXNET datalog client transfers, over the Universal Protocol."""

from datalogd.protocols.sixnet.options import SixnetOptions
from datalogd.protocols.sixnet.protocol import SixnetFactory, SixnetProtocol
from datalogd.protocols.sixnet.protocol import build_factory as build_factory

__all__ = ["SixnetFactory", "SixnetOptions", "SixnetProtocol"]
