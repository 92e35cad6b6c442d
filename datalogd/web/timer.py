"""A call that can be put off or called off."""

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime


class Timer:
    """Calls `action` some seconds after the latest `start`."""

    def __init__(
        self, clock: IReactorTime, seconds: float, action: Callable[[], object]
    ) -> None:
        self._clock = clock
        self._seconds = seconds
        self._action = action
        self._call: IDelayedCall | None = None

    def start(self) -> None:
        """Start, or start again."""
        self.cancel()
        self._call = self._clock.callLater(self._seconds, self._action)

    def cancel(self) -> None:
        """Stop, if it is running."""
        if self._call is not None and self._call.active():
            self._call.cancel()
