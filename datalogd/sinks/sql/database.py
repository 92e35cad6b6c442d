"""What differs from one database to the next."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from typing import Any, ClassVar

from datalogd.records import FieldType

Row = tuple[Any, ...]


class LayoutChanged(Exception):
    """The tables are not as they were when we last looked."""


class Database(ABC):
    """An open connection."""

    types: ClassVar[Mapping[FieldType, str]]
    """The type of column for each type of field."""
    id_type: ClassVar[str]

    @abstractmethod
    def transaction(self, locks: Iterable[str]) -> AbstractContextManager[None]:
        """Commit durably at the end, or roll back on an error.

        No other collector holds any of the named locks meanwhile. Raises
        `LayoutChanged` if a table or column turns out to be missing.
        """

    @abstractmethod
    def execute(self, statement: str, *parameters: object) -> list[Row]:
        """Run a statement, with ``?`` for each parameter."""

    @abstractmethod
    def insert(self, table: str, columns: Sequence[str], rows: Sequence[Row]) -> None:
        """Add the rows whose first column, ``id``, is new to the table."""

    @abstractmethod
    def is_refusal(self, error: Exception) -> bool:
        """Whether an error in adding rows is the fault of one of the rows."""

    @abstractmethod
    def qualified(self, table: str) -> str:
        """A table's name as it stands in a statement."""

    @abstractmethod
    def exists(self, name: str) -> bool:
        """Whether anything has a name that a new table would need."""

    @abstractmethod
    def columns(self, table: str) -> set[str]:
        """The columns that a table really has: none if it is absent."""

    @abstractmethod
    def create_index(self, table: str, columns: Sequence[str]) -> None:
        """Index a table, under a name that is free."""

    @abstractmethod
    def prepare(self) -> None:
        """Make a place for the tables, in the transaction that checks the layout."""

    @abstractmethod
    def close(self) -> None:
        """Disconnect."""

    def text(self, text: str) -> str:
        """Text as it can be stored. UTF-8 has no form for a lone surrogate."""
        if text.isascii():
            return text
        return text.encode(errors="backslashreplace").decode()

    def times(self, times: Sequence[datetime | None]) -> Sequence[object]:
        """Times as text, all of one length, so that they sort in the order of time."""
        utc = [time and time.astimezone(UTC) for time in times]
        texts = {
            time: time and time.isoformat("T", "microseconds")[:26] + "Z"
            for time in set(utc)
        }
        return list(map(texts.get, utc))

    def booleans(self, values: Sequence[bool | None]) -> Sequence[object]:
        """Booleans as the driver takes them best."""
        return values
