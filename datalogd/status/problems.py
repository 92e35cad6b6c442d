"""What a problem is, and what makes it the same problem from one look to the next."""

from typing import NamedTuple

KINDS = (
    "silent", "gaps", "clock", "source", "sink", "storage", "rejects", "configuration"
)  # fmt: skip
"""The kinds of problem that datalogd finds by itself. Each rule is a further kind."""

Identity = tuple[str, str]
"""An alert's values ``problem`` and ``subject``."""


class Problem(NamedTuple):
    """Something that is wrong now. Make one with `Subject.error` or `Subject.warning`.

    Its severity and its message may change while it lasts. The other fields must not,
    so they hold no count, time or text of an error.
    """

    kind: str
    """One of `KINDS`, or a rule's name."""

    subject: str
    """What has the problem, such as ``source field``."""

    part: str
    """What tells it from other problems that the subject may have at the same time,
    such as a link's endpoint. It is empty for the subject's main problem."""

    severity: str
    message: str

    @property
    def identity(self) -> Identity:
        """Problems with the same identity share one alert."""
        return self.kind, f"{self.subject} ({self.part})" if self.part else self.subject


class Subject(NamedTuple):
    """Something that can have problems of one kind."""

    kind: str
    name: str

    def error(self, message: str, *, part: str = "") -> Problem:
        """A problem that keeps records from their place."""
        return Problem(self.kind, self.name, part, "error", message)

    def warning(self, message: str, *, part: str = "") -> Problem:
        """Any other problem."""
        return Problem(self.kind, self.name, part, "warning", message)
