"""SIXNET datalog client transfers, over the Universal Protocol.

`wire` reads and writes frames, and `datalog` the reports inside them. `protocol` is
the collector's side and `options` its settings. `device` simulates a station, and
`explain` describes captured bytes.
"""

from datalogd.protocols.sixnet.options import SixnetOptions
from datalogd.protocols.sixnet.protocol import SixnetFactory, SixnetProtocol
from datalogd.protocols.sixnet.protocol import build_factory as build_factory

__all__ = ["SixnetFactory", "SixnetOptions", "SixnetProtocol"]
