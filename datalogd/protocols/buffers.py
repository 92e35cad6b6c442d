"""One bound on what all the links of a source hold in memory.

Each link has bounds of its own, but thousands of links multiply them.
"""

from collections import Counter
from typing import Protocol

from datalogd._util.logs import ThinnedLog

MOST_BUFFERED = 16 * 2**20
"""Bytes of unfinished input and of unsent replies."""


class Holder(Protocol):
    """What `Buffers` needs of a link."""

    @property
    def peer(self) -> str:
        """Who is at the other end."""

    @property
    def buffered(self) -> int:
        """Roughly the bytes that it holds now."""

    def abort(self) -> None:
        """Close now."""


class Buffers:
    """Past the bound, closes the fullest links of the peer that holds the most."""

    def __init__(self, source: str, counters: Counter[str], log: ThinnedLog) -> None:
        self._source = source
        self._counters = counters
        self._log = log
        self._sizes: dict[Holder, int] = {}
        self._total = 0

    def grown(self, link: Holder, size: int) -> None:
        """Note what a link holds. There is no need to tell when it holds less."""
        self._total += size - self._sizes.get(link, 0)
        self._sizes[link] = size
        if self._total > MOST_BUFFERED:
            self._make_room()

    def forget(self, link: Holder) -> None:
        """Note that a link has closed."""
        self._total -= self._sizes.pop(link, 0)

    def _make_room(self) -> None:
        sizes = {link: size for link in self._sizes if (size := link.buffered)}
        self._sizes, self._total = sizes, sum(sizes.values())
        # Rank each link by what its peer holds in it and in all its smaller ones.
        totals: Counter[str] = Counter()
        ranks = {}
        for link in sorted(sizes, key=sizes.__getitem__):
            totals[link.peer] += sizes[link]
            ranks[link] = totals[link.peer]
        for link in sorted(ranks, key=ranks.__getitem__, reverse=True):
            # Well below the bound, so that this search is seldom made.
            if self._total <= MOST_BUFFERED * 3 // 4:
                break
            self._counters["overfull_links"] += 1
            self._log.warn(
                "{source}: closed a link from {peer}: the source's links hold over "
                "{most} MiB of unfinished input and unread replies",
                key=link.peer,
                source=self._source,
                peer=link.peer,
                most=MOST_BUFFERED // 2**20,
            )
            self.forget(link)
            link.abort()
