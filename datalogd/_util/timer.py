"""A timer that can be restarted or cancelled."""

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime


class Timer:
    """Calls a function after a delay, and has at most one call pending.

    It keeps nothing of a call that is over, so it does not tie its owner into a
    cycle that only the garbage collector could free.
    """

    __slots__ = ("_call", "_clock")

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._call: IDelayedCall | None = None

    @property
    def pending(self) -> bool:
        """Whether a call has yet to be made."""
        return self._call is not None

    def start(
        self, seconds: float, action: Callable[..., object], *arguments: object
    ) -> None:
        """Make a call after a while, in place of any that is pending."""
        self.cancel()
        self._call = self._clock.callLater(seconds, self._fire, action, *arguments)

    def cancel(self) -> None:
        """Cancel the pending call, if there is one."""
        call, self._call = self._call, None
        if call is not None and call.active():
            call.cancel()

    def _fire(self, action: Callable[..., object], *arguments: object) -> None:
        self._call = None
        action(*arguments)
