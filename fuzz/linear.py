"""Show that parsing takes time in proportion to the input: ``python -m fuzz.linear``.

Each kind of noise goes through the real protocol at two sizes, in one read and in
many. Eight times the input takes eight times the CPU if the work is linear, and 64
times if it is quadratic.
"""

import sys
from collections.abc import Callable
from time import process_time

from fuzz.links import LinkTarget
from fuzz.targets import TARGETS
from tests.promise.noises import WORST, random_bytes

SMALL, LARGE = 30_000, 240_000
"""Both fit in one line of LDEP, whose limit would otherwise hide the growth."""
MOST_GROWTH = 24


def seconds(target: LinkTarget, data: bytes, read: int) -> float:
    """The least CPU time of two tries."""
    pieces = [data[start : start + read] for start in range(0, len(data), read)]

    def once() -> float:
        began = process_time()
        target.play("", pieces)
        return process_time() - began

    return min(once(), once())


def is_linear(protocol: str, name: str, make: Callable[[int], bytes]) -> bool:
    """Measure one kind of noise, and print the worse of the two ways to read it."""
    target = TARGETS[protocol]
    assert isinstance(target, LinkTarget)
    growth = cost = 0.0
    for read in (64, 2 * LARGE):
        small, large = (seconds(target, make(size), read) for size in (SMALL, LARGE))
        growth, cost = max(growth, large / small), max(cost, large / LARGE)
    print(
        f"{protocol:7} {name:24} x{growth:4.1f} {cost * 1e6:6.2f} µs a byte", flush=True
    )
    return growth <= MOST_GROWTH


def main() -> int:
    results = [
        is_linear(protocol, name, make)
        for protocol, kinds in WORST.items()
        for name, make in {"random": random_bytes, **kinds}.items()
    ]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
