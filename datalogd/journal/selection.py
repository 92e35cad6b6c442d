"""Which records a reader wants."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from datalogd._util.timestamps import DAY, EARLIEST, LATEST, to_micros


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Some streams, and a range of record times. ``None`` means all."""

    sources: Collection[str] | None = None
    stations: Collection[str] | None = None
    tables: Collection[str] | None = None
    since: datetime | None = None
    """Inclusive."""
    until: datetime | None = None
    """Exclusive."""

    @property
    def earliest(self) -> int:
        """The first microsecond that is selected."""
        return EARLIEST - DAY if self.since is None else to_micros(self.since)

    @property
    def latest(self) -> int:
        """The last microsecond that is selected."""
        return LATEST + DAY if self.until is None else to_micros(self.until) - 1

    def names_sql(self) -> str:
        """A condition on the columns that name a stream. It needs `parameters`."""
        conditions = []
        for column, names in self._names().items():
            marks = ", ".join(f":{column}{index}" for index in range(len(names)))
            conditions.append(f"{column} IN ({marks})")
        return " AND ".join(conditions) or "true"

    def parameters(self) -> dict[str, Any]:
        """The values for `names_sql`, and ``earliest`` and ``latest``."""
        names = {
            # A name from the command line may hold bytes that are not text.
            f"{column}{index}": name.encode(errors="backslashreplace").decode()
            for column, each in self._names().items()
            for index, name in enumerate(each)
        }
        return {**names, "earliest": self.earliest, "latest": self.latest}

    def _names(self) -> dict[str, Collection[str]]:
        columns = {
            "source": self.sources,
            "station": self.stations,
            "table_name": self.tables,
        }
        return {column: names for column, names in columns.items() if names is not None}
