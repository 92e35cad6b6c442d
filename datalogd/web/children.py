"""Plots and downloads, which are made by other processes, started on demand."""

import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from twisted.internet.defer import DeferredLock
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import ProcessProtocol
from twisted.python.failure import Failure
from twisted.web.server import Request
from zope.interface import implementer

from datalogd._util.deferreds import Signal, wait_for
from datalogd._util.timer import Timer
from datalogd.interfaces import IReactor
from datalogd.status.report import to_json
from datalogd.web.replies import Refusal, busy

MOST_PLOTS = 8
"""Being drawn or waiting to be."""
PLOT_SECONDS = 60
IDLE_SECONDS = 20
MOST_DOWNLOADS = 3
STALL_SECONDS = 120
"""A download whose client takes nothing for this long is broken off."""
CLOSE_SECONDS = 1.0


class _Child(ProcessProtocol):
    """A process that runs `datalogd.web.child`."""

    transport: Any

    def __init__(self) -> None:
        self.on_output: Callable[[bytes], None] = lambda data: None
        self.ended = Signal()
        self.error: str | None = None
        self.has_ended = False
        self._complaint = b""

    def outReceived(self, data: bytes) -> None:
        self.on_output(data)

    def errReceived(self, data: bytes) -> None:
        self._complaint = (self._complaint + data)[-2000:]

    def processEnded(self, reason: Failure) -> None:
        self.has_ended = True
        if getattr(reason.value, "exitCode", None) != 0:
            lines = self._complaint.decode(errors="replace").strip().splitlines()
            self.error = lines[-1] if lines else "its process was ended"
        self.ended.fire()

    def kill(self) -> None:
        self.on_output = lambda data: None
        if not self.has_ended:
            # It may have exited well, with its last output still unread.
            self.error = "its process was ended"
            with suppress(ProcessExitedAlready):
                self.transport.signalProcess("KILL")
            self.transport.loseConnection()


class Children:
    """Starts the processes, bounds them, and ends them."""

    def __init__(self, reactor: IReactor, directory: Path) -> None:
        self._reactor = reactor
        self._directory = directory
        self._running: set[_Child] = set()
        self._plotter: _Child | None = None
        self._turn = DeferredLock()
        self._idle = Timer(reactor)
        self._downloads = 0

    async def plot(self, query: dict[str, Any]) -> bytes:
        """The JSON that `read_series` makes, given these arguments."""
        if len(self._turn.waiting) + self._turn.locked >= MOST_PLOTS:
            raise busy("plots")
        async with self._turn:
            self._idle.cancel()
            if self._plotter is None or self._plotter.has_ended:
                self._plotter = self._spawn()
            try:
                line = await self._exchange(self._plotter, query)
            except BaseException:
                self._end_plotter()  # Its answer would be taken for the next one.
                raise
            self._idle.start(IDLE_SECONDS, self._end_plotter)
        status, _, body = line.partition(b" ")
        if status != b"200":
            raise Refusal(int(status), json.loads(body))
        return body

    async def download(
        self, request: Request, query: dict[str, Any], headers: dict[str, str]
    ) -> None:
        """Send what ``datalogd export`` prints, no faster than the client takes it."""
        if self._downloads >= MOST_DOWNLOADS:
            raise busy("downloads")
        child = self._spawn()
        self._downloads += 1
        download = _Download(self._reactor, child, request, headers)
        try:
            self._send(child, "export", query)
            await child.ended.wait()
        finally:
            self._downloads -= 1
            download.close()
        if child.error:
            raise Refusal(503, f"the download failed: {child.error}")
        request.finish()

    async def close(self) -> None:
        """End every process."""
        self._end_plotter()
        for child in list(self._running):
            child.kill()
        for child in list(self._running):
            if not child.has_ended:
                await wait_for(self._reactor, CLOSE_SECONDS, child.ended.wait())

    def _spawn(self) -> _Child:
        child = _Child()
        # With the daemon's own modules, and none from the working directory.
        path = os.pathsep.join(filter(None, sys.path))
        command = [sys.executable, "-P", "-m", "datalogd.web.child"]
        try:
            self._reactor.spawnProcess(
                child, sys.executable, command, {**os.environ, "PYTHONPATH": path}
            )
        except OSError as error:
            raise Refusal(503, f"cannot start a process: {error.strerror}") from None
        self._running.add(child)
        child.ended.wait().addCallback(lambda _: self._running.discard(child))
        return child

    def _send(self, child: _Child, job: str, query: dict[str, Any]) -> None:
        child.transport.write(to_json([job, str(self._directory), query]))

    async def _exchange(self, child: _Child, query: dict[str, Any]) -> bytes:
        parts: list[bytes] = []
        done = child.ended.wait().addErrback(lambda cancelled: None)

        def receive(data: bytes) -> None:
            parts.append(data)
            if data.endswith(b"\n"):
                done.cancel()  # There is no need to wait for its end.

        child.on_output = receive
        self._send(child, "plot", query)
        if not await wait_for(self._reactor, PLOT_SECONDS, done):
            raise Refusal(503, f"the plot took over {PLOT_SECONDS} s; choose less")
        if child.has_ended:
            raise Refusal(503, f"the plot failed: {child.error}")
        return b"".join(parts)

    def _end_plotter(self) -> None:
        self._idle.cancel()
        plotter, self._plotter = self._plotter, None
        if plotter is not None:
            plotter.kill()


@implementer(IPushProducer)
class _Download:
    """Passes a process's output to a client, and stops reading when that is slow."""

    def __init__(
        self,
        reactor: IReactor,
        child: _Child,
        request: Request,
        headers: dict[str, str],
    ) -> None:
        self._child = child
        self._request = request
        self._headers = headers
        self._stall = Timer(reactor)
        child.on_output = self._send
        request.registerProducer(self, True)

    def pauseProducing(self) -> None:
        self._child.transport.pauseProducing()
        self._stall.start(STALL_SECONDS, self.stopProducing)

    def resumeProducing(self) -> None:
        self._stall.cancel()
        self._child.transport.resumeProducing()

    def stopProducing(self) -> None:
        self._child.kill()

    def close(self) -> None:
        self._stall.cancel()
        self._child.kill()
        if self._request.channel is not None:
            self._request.unregisterProducer()

    def _send(self, data: bytes) -> None:
        # Not before now, so that an early failure can still be told as one.
        if not self._request.startedWriting:
            for name, value in self._headers.items():
                self._request.setHeader(name, value)
        self._request.write(data)
