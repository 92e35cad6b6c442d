"""Topics, subjects and measurements, made from the names of a stream."""

import re
from collections.abc import Callable
from string import Formatter

from datalogd.records import Stream

PLACEHOLDERS = ("protocol", "source", "station", "table")
EMPTY = "%"
"""Stands for an empty name. No other name is escaped to this."""


def percent_encode(text: str, unsafe: re.Pattern[str]) -> str:
    """Write what `unsafe` matches as in a URL, so that ``unquote`` restores it."""
    return unsafe.sub(_encoded, text)


def _encoded(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in match[0].encode(errors="surrogatepass"))


class Template:
    """Text such as ``plant/{station}/{table}``, whose names pass through `escape`.

    Raises ``ValueError`` if the text is not a template.
    """

    def __init__(self, text: str, escape: Callable[[str], str]) -> None:
        self.text = text
        self._escape = escape
        if not text or not text.isprintable():
            raise ValueError("must not be empty or hold control characters")
        try:
            valid = all(
                name is None or (name in PLACEHOLDERS and not spec and not conversion)
                for _, name, spec, conversion in Formatter().parse(text)
            )
        except ValueError:
            valid = False
        if not valid:
            known = ", ".join(f"{{{name}}}" for name in PLACEHOLDERS)
            raise ValueError(f"may have braces only in {known}")

    def fill(self, stream: Stream) -> str:
        """The text for one stream."""
        return self.text.format_map(
            {name: self._escape(getattr(stream, name)) for name in PLACEHOLDERS}
        )
