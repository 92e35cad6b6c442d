"""The page as a service."""

from typing import Any

from twisted.application.service import IService
from twisted.web.resource import Resource
from twisted.web.server import Site

from datalogd.links.endpoints import server_endpoint
from datalogd.links.listener import Listener
from datalogd.options import Options


def build_web(reactor: Any, collector: Any, options: Options) -> IService | None:
    """The service for the key ``web``. Mistakes are noted on `options`."""
    options.allow("web")
    listen = options.get("web", "tcp:8594:interface=127.0.0.1")
    if not isinstance(listen, str):
        return None
    return Listener(reactor, listen, server_endpoint(reactor, listen), Site(Resource()))
