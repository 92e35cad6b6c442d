"""The configuration's rules for when a stream counts as silent."""

from typing import NamedTuple

from datalogd.journal import Selection
from datalogd.links.access import duration_or_off
from datalogd.options import Options


class StaleRule(NamedTuple):
    """When some streams count as silent, whatever their usual interval."""

    selection: Selection
    seconds: float | None
    """How long they may go unheard. ``None`` means that they are never silent."""


def read_stale_rules(table: Options) -> tuple[StaleRule, ...]:
    """The rules in the table ``[web]``. The first that selects a stream applies."""
    rules = []
    for entry in table.array("streams"):
        selection = Selection(
            sources=entry.strings("sources", None),
            stations=entry.strings("stations", None),
            tables=entry.strings("tables", None),
        )
        rules.append(StaleRule(selection, entry.parsed("stale_after", duration_or_off)))
        entry.complain_of_unknown_keys()
    seconds = table.parsed("stale_after", duration_or_off, None)
    if "stale_after" in table:
        rules.append(StaleRule(Selection(), seconds))
    return tuple(rules)
