"""A line of progress for a person who is waiting."""

import sys
import time
from typing import Self

_REDRAW_SECONDS = 0.2


class Progress:
    """Shows progress on standard error, if that is a terminal and the output is not.

    With `beside_output`, the command prints nothing meanwhile, so both may be one.
    """

    def __init__(self, total: int, *, beside_output: bool = False) -> None:
        self._total = max(total, 1)
        self._wanted = sys.stderr.isatty() and (
            beside_output or not sys.stdout.isatty()
        )
        self._next = 0.0
        self._text = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failed: object, *_: object) -> None:
        if self._wanted and self._text:
            sys.stderr.write("\r\x1b[K" + ("" if failed else f"{self._text}\n"))

    def show(self, done: float, text: str) -> None:
        """Note how far the work has got."""
        self._text = text
        if self._wanted and time.monotonic() >= self._next:
            self._next = time.monotonic() + _REDRAW_SECONDS
            sys.stderr.write(f"\r\x1b[K{min(done / self._total, 1):4.0%}  {text}")
            sys.stderr.flush()
