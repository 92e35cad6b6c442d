"""The HTTP server, and the rules that hold for every request."""

from collections.abc import Awaitable, Callable
from io import BytesIO
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET, Request, Site

from datalogd.interfaces import IReactor
from datalogd.journal import JournalError
from datalogd.web.guard import Guard
from datalogd.web.replies import Refusal, refuse

IDLE_SECONDS = 60
LARGEST_BODY = 16_384

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; "
    "style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "datalogd",
    "X-Content-Type-Options": "nosniff",
}

_log = Logger(namespace="datalogd.web")


class PageSite(Site):
    """Serves the requests that the guard allows. It keeps no access log."""

    noisy = False

    def __init__(
        self,
        reactor: IReactor,
        guard: Guard,
        answer: Callable[[Request], Awaitable[None]],
    ) -> None:
        root = _Root(guard, answer)
        super().__init__(root, _BodilessRequest, timeout=IDLE_SECONDS, reactor=reactor)

    def startFactory(self) -> None:
        """Do not start Twisted's timer, which updates the log's time every second."""

    def stopFactory(self) -> None:
        """Do nothing, since `startFactory` started nothing."""

    def log(self, request: object) -> None:
        """Log nothing: an open page polls often enough to wear out a memory card."""


class _BodilessRequest(Request):
    """Discards its body. Twisted would otherwise save a body of any size to disk."""

    _body_size = 0

    def gotLength(self, length: int | None) -> None:
        self.content = BytesIO()

    def handleContentChunk(self, data: bytes) -> None:
        was_refused = self._body_size > LARGEST_BODY
        self._body_size += len(data)
        if self._body_size > LARGEST_BODY and not was_refused:
            self.channel.write(b"HTTP/1.1 413 Content Too Large\r\n\r\n")
            self.channel.loseConnection()

    def process(self) -> None:
        if self._body_size <= LARGEST_BODY:
            super().process()


class _Root(Resource):
    isLeaf = True

    def __init__(
        self, guard: Guard, answer: Callable[[Request], Awaitable[None]]
    ) -> None:
        super().__init__()
        self._guard = guard
        self._answer = answer

    def render(self, request: Request) -> int:
        for name, value in HEADERS.items():
            request.setHeader(name, value)
        lost = request.notifyFinish()
        serving = Deferred.fromCoroutine(self._serve(request))
        lost.addErrback(lambda _: serving.cancel())
        return NOT_DONE_YET

    async def _serve(self, request: Request) -> None:
        try:
            self._guard.check(request)
            if request.method not in (b"GET", b"HEAD"):
                raise Refusal(405, "this page only reads", {"Allow": "GET, HEAD"})
            await self._answer(request)
            return
        except CancelledError:
            return
        except Refusal as error:
            refusal = error
        except JournalError as error:
            refusal = Refusal(503, f"the journal cannot be read: {error}")
        except Exception:
            _log.failure("while answering {path!r}", path=request.path)
            refusal = Refusal(500, "an error in datalogd; its log has the details")
        if request.channel is None:
            return
        if request.startedWriting:
            # Abort, so that the client cannot take half a download for a whole one.
            transport: Any = request.transport
            transport.abortConnection()
        else:
            refuse(request, refusal)
