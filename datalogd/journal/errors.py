"""What can go wrong with a journal."""

from datalogd.interfaces import NoRoomForStream


class JournalError(Exception):
    """The journal cannot be used. The text names the file and the way out."""


class JournalDamaged(JournalError):
    """The journal's contents are not what was written. Trying again cannot help."""


class LimitReached(Exception):
    """One of the `Limits` would be passed, so nothing was stored."""


class StreamLimitReached(LimitReached, NoRoomForStream):
    """A source has too many streams, or a stream too many lists of fields."""
