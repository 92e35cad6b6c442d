"""Keeping the reactor's timers true when the host's clock steps."""

import threading
import time
from collections.abc import Callable
from typing import Any

from twisted.logger import Logger

from datalogd.interfaces import IReactor

LEAST_STEP = 0.5
"""Seconds. A clock that is being slewed moves its monotonic twin with it."""

_log = Logger(namespace="datalogd")


class ClockWatch:
    """Moves every timer along with the clock, so that each keeps its delay.

    Twisted sets timers by the wall clock. A step back would freeze them for its
    length, and a step forward would fire every time-out at once. Records need
    the wall clock, so ``reactor.seconds`` still tells it, and is where a step is
    noticed: before any timer can be set or fired by the new time.
    """

    def __init__(
        self,
        reactor: IReactor,
        stepped: Callable[[float], None],
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._reactor: Any = reactor
        self._stepped = stepped
        self._monotonic = monotonic
        self._wall: Callable[[], float] = reactor.seconds
        self._offset = self._wall() - monotonic()
        self._thread = threading.get_ident()

    def install(self) -> None:
        """Begin to watch, from the reactor's thread."""
        self._reactor.seconds = self._seconds

    def _seconds(self) -> float:
        now = self._wall()
        if abs(now - self._monotonic() - self._offset) > LEAST_STEP:
            self._confirm()
            return self._wall()
        return now

    def _confirm(self) -> None:
        before, now, after = self._monotonic(), self._wall(), self._monotonic()
        step = now - after - self._offset
        was_paused = after - before > LEAST_STEP / 5  # Between the readings.
        if was_paused or abs(step) <= LEAST_STEP:
            return
        if threading.get_ident() != self._thread:
            return
        self._offset += step
        for call in self._reactor.getDelayedCalls():
            call.delay(step)
        self._stepped(step)
        # This also wakes the reactor, which may be choosing how long to sleep.
        self._reactor.callFromThread(
            _log.warn, "this host's clock stepped by {step:+.1f} s", step=step
        )
