"""The one report that the page, the metrics and ``datalogd status`` all show."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from datalogd import __version__
from datalogd._util.timestamps import SECOND, time_text
from datalogd.journal import JournalReader
from datalogd.journal.summaries import PROBLEMS, Summaries
from datalogd.journal.totals import read_totals
from datalogd.status.configured import Configured
from datalogd.status.unmatched import Unmatched

BEHIND_SECONDS = 300
"""A sink is behind when a record has waited this long for it."""
LOW_DISK_SHARE = 0.05
LOW_DISK_BYTES = 2 * 10**9
"""The disk is low when its free space is under both this and `LOW_DISK_SHARE`."""

Json = dict[str, Any]

_STREAM_COUNTS = ("streams", "troubled", *PROBLEMS, "missing")


def stored_state(
    reader: JournalReader,
    summaries: Summaries,
    configured: Configured,
    unmatched: Unmatched,
) -> Json:
    """The part of the report that is read from the journal. This blocks."""
    return {
        **read_totals(reader, configured.selections),
        "sources": summaries.counts(),
        "unmatched": unmatched.find(reader, configured),
    }


def make_report(now: float, live: Json | None, stored: Json | str) -> Json:
    """Join the daemon's state, if it is running, and the journal's.

    `live` is from `live_state`. `stored` is from `stored_state`, or else is a text
    that says why the journal could not be read.
    """
    known = {} if isinstance(stored, str) else stored
    counts = known.get("sources", {})
    cursors = known.get("sinks", {})
    sinks = live["sinks"] if live else {}
    report = {
        "version": __version__,
        "time": time_text(now * SECOND),
        "running": live is not None,
        "records": known.get("records"),
        "streams": _totals(list(counts.values())) if known else None,
        "sources": [
            {**source, "streams": counts.get(source["name"])}
            for source in (live["sources"] if live else ())
        ],
        "sinks": [
            _sink(now, name, sinks.get(name), cursors.get(name), live is not None)
            for name in {**sinks, **cursors}
        ],
        "rejects": known.get("rejects"),
        "disk": known.get("disk"),
    }
    found = list(_problems(report, live))
    found += [("warning", key, message) for key, message in known.get("unmatched", ())]
    if isinstance(stored, str):
        found.append(("error", "journal", f"cannot be read: {stored}"))
    found.sort(key=lambda problem: problem[0] != "error")
    names = ("severity", "subject", "message")
    report["problems"] = [dict(zip(names, each, strict=True)) for each in found]
    return report


def to_json(item: object) -> bytes:
    """Strict JSON in ASCII, which holds any text that a device can send."""
    return json.dumps(item, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def age(now: float, time: str | None) -> float:
    """Seconds since a time in a report, or 0 if it is absent or in the future."""
    return max(now - datetime.fromisoformat(time).timestamp(), 0) if time else 0


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as ``1 record`` or ``1,200 records``."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _totals(counts: list[dict[str, int]]) -> dict[str, int]:
    return {name: sum(each[name] for each in counts) for name in _STREAM_COUNTS}


def _sink(
    now: float, name: str, status: Json | None, cursor: Json | None, running: bool
) -> Json:
    cursor = cursor or {"backlog": None, "waiting_since": None}
    details = dict(status or {})
    if status is None:
        state = "removed" if running else "stopped"
    elif details.pop("failing"):
        state = "failing"
    elif age(now, cursor["waiting_since"]) > BEHIND_SECONDS:
        state = "behind"
    else:
        state = "delivering"
    return {"name": name, "state": state, **cursor, **details}


def _problems(report: Json, live: Json | None) -> Iterator[tuple[str, str, str]]:
    """Each problem's severity, subject and message. Streams list their own."""
    if live is None:
        yield (
            "error",
            "daemon",
            "not running; only an embedding program can be collecting",
        )
    else:
        if error := live["storage_error"]:
            yield "error", "journal", f"nothing can be stored or acknowledged: {error}"
        if error := live["reload_error"]:
            yield "warning", "configuration", f"the last reload: {error}"
        if error := live["retention_problem"]:
            yield "warning", "retention", error
    for source in report["sources"]:
        for severity, message in _source_problems(source):
            yield severity, f"source {source['name']}", message
    for sink in report["sinks"]:
        subject = f"sink {sink['name']}"
        waiting = counted(sink["backlog"] or 0, "record") + " waiting in the journal"
        if sink["state"] == "failing":
            yield "error", subject, f"{sink['last_error']} ({waiting})"
        elif sink.get("refusal"):
            yield "error", subject, f"refused its latest record: {sink['refusal']}"
        elif sink["state"] == "behind":
            yield "warning", subject, f"behind, with {waiting}"
    if (rejects := report["rejects"]) and rejects["only_copies"]:
        kept = counted(rejects["only_copies"], "reject")
        yield "warning", "rejects", f"{kept} held nowhere else; see `datalogd rejects`"
    if (disk := report["disk"]) and disk["free"] < min(
        disk["total"] * LOW_DISK_SHARE, LOW_DISK_BYTES
    ):
        yield "warning", "disk", f"only {disk['free'] / 1e6:,.0f} MB is free"


def _source_problems(source: Json) -> Iterator[tuple[str, str]]:
    if source["problem"]:
        yield "warning", source["problem"]
    if dropped := source["counters"].get("dropped_records"):
        yield "error", f"dropped {counted(dropped, 'record')} that cannot be sent again"
    for link in source["links"]:
        if link["state"] == "stale":
            yield "warning", f"{link['endpoint']} is open, but has gone silent"
        elif link["error"]:
            yield "error", f"{link['endpoint']} is down: {link['error']}"
