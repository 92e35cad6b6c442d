"""Closing the connections that a station leaves behind when it dials again.

A cellular modem often loses a connection without closing it, and opens another.
"""

from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass

from datalogd.protocols.protocol import LinkProtocol

MOST_LINKS = 16
"""A link is abandoned once this many newer ones have reported its stream."""


@dataclass(slots=True, eq=False)
class Dial:
    """One link. Its times are counts of the links opened so far."""

    link: LinkProtocol | None
    """Let go of when it closes, or the two would wait for the garbage collector."""
    opened: int
    reported: int = 0
    caller: Hashable = None


class Redials:
    """Knows which links of one source are from the same host and stream."""

    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._opened = 0
        self._callers: dict[Hashable, deque[Dial]] = {}

    def opened(self, link: LinkProtocol) -> Dial:
        """Note a new link."""
        self._opened += 1
        return Dial(link, self._opened)

    def reported(self, dial: Dial, stream: Hashable) -> None:
        """Note a report on a link. The first one tells who is calling."""
        dial.reported = self._opened
        link = dial.link
        if dial.caller is not None or link is None or not link.connected:
            return
        peer = getattr(link.transport, "getPeer", lambda: None)()
        dial.caller = (getattr(peer, "host", None), stream)
        dials = self._callers.setdefault(dial.caller, deque())
        dials.append(dial)
        if len(dials) > MOST_LINKS:
            oldest, link = dials[0], dials[0].link
            silent = oldest.reported < dials[-MOST_LINKS].opened
            dials.rotate(-1)
            if silent and link is not None and not link.owes_replies:
                self.closed(oldest)
                self._counters["abandoned_links"] += 1
                link.abort()

    def closed(self, dial: Dial) -> None:
        """Forget a link."""
        dial.link = None
        dials = self._callers.get(dial.caller)
        if dials and dial in dials:
            dials.remove(dial)
            if not dials:
                del self._callers[dial.caller]
