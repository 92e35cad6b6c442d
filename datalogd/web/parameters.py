"""Reading and checking a request's query string."""

from argparse import ArgumentTypeError
from collections.abc import Callable, Collection
from typing import TypeVar

from twisted.web.server import Request

from datalogd.options import suggestion
from datalogd.web.replies import Refusal

T = TypeVar("T")

LONGEST_SEARCH = 200


class Parameters:
    """A request's parameters. A mistake in them raises `Refusal`."""

    def __init__(self, request: Request, known: Collection[str] = ()) -> None:
        self._values = {
            name.decode(errors="replace"): [v.decode(errors="replace") for v in values]
            for name, values in (request.args or {}).items()
        }
        for name in self._values:
            if name not in known:
                hint = suggestion(name[:80], known)
                raise Refusal(400, f"unknown parameter {name[:80]!r}{hint}")

    def all(self, name: str) -> list[str]:
        """Every value of a parameter that may be repeated."""
        return self._values.get(name, [])

    def get(self, name: str, parse: Callable[[str], T]) -> T | None:
        """A parameter as `parse` reads it, or ``None`` if it is absent or empty."""
        text = self._values.get(name, [""])[-1]
        try:
            return parse(text) if text else None
        except (ArgumentTypeError, ValueError) as error:
            raise Refusal(400, f"{name}: {str(error)[:300]}") from None


def search_text(text: str) -> str:
    """Check the length of the words to search for."""
    if len(text) > LONGEST_SEARCH:
        raise ValueError(f"must be at most {LONGEST_SEARCH} characters")
    return text


def one_of(choices: Collection[str]) -> Callable[[str], str]:
    """Make a parser that accepts only the given words."""

    def parse(text: str) -> str:
        if text not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return text

    return parse
