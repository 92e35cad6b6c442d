"""Calling a URL while all is well, so that an outside monitor notices a dead host."""

from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from twisted.internet.defer import Deferred, succeed
from twisted.internet.protocol import Protocol
from twisted.python.failure import Failure
from twisted.web.client import Agent
from twisted.web.http_headers import Headers

from datalogd import __version__
from datalogd._util.logs import describe
from datalogd._util.timer import Timer
from datalogd.interfaces import IReactor
from datalogd.options import Secret
from datalogd.sinks.remote.http import cause_of

PATIENCE_SECONDS = 10
RETRY_SECONDS = 5
"""A heartbeat that was left out or that failed is tried again this soon."""


class Heartbeat:
    """Sends a GET request at an interval, whenever `is_healthy` says so."""

    def __init__(self, reactor: IReactor, is_healthy: Callable[[], bool]) -> None:
        self.error: str | None = None
        """Why the latest call failed, if it did. It never holds the URL's path."""

        self._reactor = reactor
        self._is_healthy = is_healthy
        self._url: Secret | None = None
        self._timer = Timer(reactor)
        self._calling: Deferred[Any] = succeed(None)

    def start(self, url: Secret, interval: float) -> None:
        """Call now, and from now on. Stop any earlier heartbeat first."""
        soon = min(interval, RETRY_SECONDS)
        self._url = url

        def ended(result: Failure | None) -> None:
            if self._url is not url:
                return  # This heartbeat was stopped while it was calling.
            self.error = None
            if result is not None:
                reason = describe(cause_of(result.value or Exception()))
                self.error = f"calling {urlsplit(url.reveal()).hostname}: {reason}"
            self._timer.start(soon if self.error else interval, beat)

        def beat() -> None:
            if self._is_healthy():
                self._calling = Deferred.fromCoroutine(self._call(url))
                self._calling.addTimeout(PATIENCE_SECONDS, self._reactor, _timed_out)
                self._calling.addBoth(ended)
            else:
                self._timer.start(soon, beat)

        beat()

    def stop(self) -> None:
        """Make no more calls, and abandon any that is under way."""
        self._url = None
        self._calling.cancel()
        self._timer.cancel()
        self.error = None

    async def _call(self, url: Secret) -> None:
        headers = Headers({"User-Agent": [f"datalogd/{__version__}"]})
        agent = Agent(self._reactor)
        response = await agent.request(b"GET", url.reveal().encode(), headers)
        response.deliverBody(_HangUp())
        if not 200 <= response.code < 300:
            raise ConnectionError(f"the server answered {response.code}")


class _HangUp(Protocol):
    """Takes the place of a reader for a body that is not wanted."""

    transport: Any

    def connectionMade(self) -> None:
        self.transport.stopProducing()


def _timed_out(result: object, seconds: float) -> None:
    raise TimeoutError(f"no answer within {seconds:g} s")
