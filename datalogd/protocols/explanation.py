"""What ``datalogd decode`` says about a piece of a capture."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Explanation:
    """One frame, or one stretch of bytes that is not a frame."""

    offset: int
    """Where it starts in the capture."""
    data: bytes
    summary: str
    details: Sequence[tuple[str, str]] = ()
    """The name and the value of each field, in order."""
    problem: str | None = None
    """Why it is bad, if it is."""
