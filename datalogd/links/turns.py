"""Sharing the reactor's time among hosts, and not among connections.

The reactor reads once from every socket that is ready. A host with thousands of
busy connections would make each such turn last for minutes.
"""

from collections.abc import Callable

from datalogd.interfaces import IReactor

SLICE_SECONDS = 0.1
"""The work done for one host before the others get a turn."""

_MOST_SERVED = 50_000  # New connections could keep a round going for ever.


class Turns:
    """Paces the reads from one host. What is not read waits in the system."""

    __slots__ = ("_is_spent", "_reactor", "_served", "_spent")

    def __init__(self, reactor: IReactor) -> None:
        self._reactor = reactor
        self._spent = 0.0
        self._is_spent = False
        self._served: set[int] | None = None
        """While some of its connections have had to wait: those that have not."""

    def read(self, read: Callable[[], object]) -> object:
        """Call a socket's ``doRead``, or leave that to a later turn."""
        if self._is_spent:
            return None
        if self._served is not None:
            if id(read) in self._served:
                return None
            self._served.add(id(read))
        began = self._reactor.seconds()
        outcome = read()
        self._spent += max(self._reactor.seconds() - began, 0)
        if self._spent >= SLICE_SECONDS:
            self._is_spent = True
            if self._served is None:
                self._served = set()
                self._reactor.callLater(0, self._next_turn)
        return outcome

    def _next_turn(self) -> None:
        if self._is_spent and len(self._served or ()) < _MOST_SERVED:
            self._reactor.callLater(0, self._next_turn)
        else:
            self._served = None
        self._spent, self._is_spent = 0, False
