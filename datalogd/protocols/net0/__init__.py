"""PROMOTIC NET0, point to point or on a network."""

from datalogd.protocols.net0.exchanges import ExchangeFailed
from datalogd.protocols.net0.layouts import Layout, Variable
from datalogd.protocols.net0.options import Message, NET0Options
from datalogd.protocols.net0.protocol import NET0Factory, NET0Protocol
from datalogd.protocols.net0.protocol import build_factory as build_factory

__all__ = [
    "ExchangeFailed",
    "Layout",
    "Message",
    "NET0Factory",
    "NET0Options",
    "NET0Protocol",
    "Variable",
]
