"""The ``udp:``, ``serial:`` and ``pty:`` endpoint strings."""

from typing import Any

from twisted.internet.interfaces import (
    IStreamClientEndpoint,
    IStreamClientEndpointStringParserWithReactor,
    IStreamServerEndpoint,
    IStreamServerEndpointStringParser,
)
from twisted.plugin import IPlugin
from zope.interface import implementer


@implementer(
    IPlugin,
    IStreamServerEndpointStringParser,
    IStreamClientEndpointStringParserWithReactor,
)
class _UDPParser:
    prefix = "udp"

    def parseStreamServer(
        self, reactor: Any, *args: Any, **kwargs: Any
    ) -> IStreamServerEndpoint:
        from datalogd.links.udp import parse_udp_server

        return parse_udp_server(reactor, *args, **kwargs)

    def parseStreamClient(
        self, reactor: Any, *args: Any, **kwargs: Any
    ) -> IStreamClientEndpoint:
        from datalogd.links.udp import parse_udp_client

        return parse_udp_client(reactor, *args, **kwargs)


@implementer(IPlugin, IStreamClientEndpointStringParserWithReactor)
class _SerialParser:
    prefix = "serial"

    def parseStreamClient(
        self, reactor: Any, *args: Any, **kwargs: Any
    ) -> IStreamClientEndpoint:
        from datalogd.links.serial import parse_serial

        return parse_serial(reactor, *args, **kwargs)


@implementer(IPlugin, IStreamClientEndpointStringParserWithReactor)
class _PtyParser:
    prefix = "pty"

    def parseStreamClient(
        self, reactor: Any, *args: Any, **kwargs: Any
    ) -> IStreamClientEndpoint:
        from datalogd.links.pty import parse_pty

        return parse_pty(reactor, *args, **kwargs)


udp = _UDPParser()
serial = _SerialParser()
pty = _PtyParser()
