"""SIXNET datalog client transfers, over the Universal Protocol."""

from datalogd.protocols.sixnet.options import SixnetOptions
from datalogd.protocols.sixnet.protocol import (
    SixnetFactory,
    SixnetProtocol,
    build_factory,
)

__all__ = ["SixnetFactory", "SixnetOptions", "SixnetProtocol", "build_factory"]
