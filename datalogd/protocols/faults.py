"""Faults for the simulated devices."""

import random
from collections import Counter
from collections.abc import Mapping


class Faults:
    """Decides when a simulated device misbehaves.

    `chances` maps each fault's name to its probability. Equal seeds give equal runs.
    """

    def __init__(
        self, chances: Mapping[str, float] | None = None, seed: int | None = None
    ) -> None:
        self._chances = chances or {}
        self.random = random.Random(seed)
        self.counters: Counter[str] = Counter()

    def strikes(self, fault: str) -> bool:
        """Whether the fault happens this time."""
        if fault in self._chances and self.random.random() < self._chances[fault]:
            self.counters[fault] += 1
            return True
        return False

    def noise(self) -> bytes:
        """A burst of random bytes."""
        return self.random.randbytes(self.random.randint(1, 24))
