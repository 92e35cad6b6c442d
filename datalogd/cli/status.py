"""``datalogd status``: print what the status page shows."""

import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from datalogd._util.logs import printable
from datalogd.cli.arguments import add_location
from datalogd.cli.reading import (
    add_listing_format,
    open_reader,
    print_listing,
    running_configuration,
)
from datalogd.journal import JournalReader
from datalogd.journal.database import explained
from datalogd.journal.summaries import Summaries
from datalogd.status.report import Json, age, counted, make_report, stored_state
from datalogd.status.streams import describe_streams
from datalogd.status.unmatched import Unmatched

EXAMPLE = """
datalogd status
datalogd status --data /var/lib/datalogd --format jsonl
"""

USUAL_STREAMS = 50
_SHOWN_FIELDS = 3
_AT_ONCE = 500
_STREAM_COLUMNS = (
    "source", "station", "table", "state", "last_heard",
    "clock", "missing", "records", "latest",
)  # fmt: skip


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add_location(parser)
    add_listing_format(parser)
    parser.add_argument(
        "--all",
        action="store_true",
        help=f"put every stream in the table, not just the worst {USUAL_STREAMS}",
    )
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    with open_reader(arguments) as reader:
        with explained(reader.path):
            live, configured = running_configuration(reader, arguments)
            summaries, now = Summaries(reader), time.time()
            summaries.refresh(now, configured.stale_rules, configured.source_rules)
            stored = stored_state(reader, summaries, configured, Unmatched())
            ids = summaries.find()
        report = make_report(now, live, stored)
        is_whole = arguments.all or arguments.format == "jsonl"
        shown = ids if is_whole else ids[:USUAL_STREAMS]
        streams = _streams(reader, summaries, shown)
        if arguments.format == "jsonl":
            print_listing("jsonl", _items(report, streams), (), "")
        else:
            _print_tables(now, report, streams)
        if more := len(ids) - len(shown):
            sys.stdout.flush()
            print(f"and {more:,} more, which --all shows", file=sys.stderr)


def _streams(
    reader: JournalReader, summaries: Summaries, ids: Sequence[int]
) -> Iterator[Json]:
    with explained(reader.path):
        for start in range(0, len(ids), _AT_ONCE):
            yield from describe_streams(summaries, ids[start : start + _AT_ONCE])


def _items(report: Json, streams: Iterable[Json]) -> Iterator[Json]:
    kinds = {"problems": "problem", "sources": "source", "sinks": "sink"}
    yield {"kind": "summary"} | {k: v for k, v in report.items() if k not in kinds}
    for key, kind in kinds.items():
        yield from ({"kind": kind, **item} for item in report[key])
    yield from ({"kind": "stream", **stream} for stream in streams)


def _print_tables(now: float, report: Json, streams: Iterable[Json]) -> None:
    counts, disk = report["streams"], report["disk"]
    print(
        f"{'Running' if report['running'] else 'Not running'}. "
        f"{counted(report['records'], 'record')} and "
        f"{counted(report['rejects']['count'], 'reject')} in "
        f"{disk['journal'] / 1e6:,.1f} MB; {disk['free'] / 1e9:,.1f} GB free.\n"
        f"{counted(counts['streams'], 'stream')}: {counts['silent']:,} silent, "
        f"{counts['clock']:,} with a wrong clock, {counts['gaps']:,} with gaps."
    )
    links = [
        {**link, "source": source["name"], "last_heard": _ago(now, link["last_heard"])}
        for source in report["sources"]
        for link in source["links"]
    ]
    sinks = [
        {"last_error": None, **sink, "sink": sink["name"]} for sink in report["sinks"]
    ]
    for items, columns in [
        (report["problems"], ("severity", "subject", "message")),
        (links, ("source", "endpoint", "state", "connections", "last_heard")),
        (sinks, ("sink", "state", "backlog", "last_error")),
    ]:
        if items:
            print()
            print_listing("table", items, columns, "")
    print()
    print_listing(
        "table",
        (_stream_row(now, stream) for stream in streams),
        _STREAM_COLUMNS,
        "no station has reported yet; `datalogd simulate` can play one",
    )


def _stream_row(now: float, stream: Json) -> Json:
    offset, latest = stream["clock_offset"], stream["latest"] or {}
    fields = latest.get("fields", [])[:_SHOWN_FIELDS]
    return {
        **stream,
        "state": ",".join(stream["problems"])
        or ("retired" if stream["retired"] else "ok"),
        "last_heard": _ago(now, stream["last_heard"]),
        "clock": None if offset is None else _drift(offset),
        "latest": "  ".join(map(_reading, fields)) or latest.get("error"),
    }


def _drift(offset: float) -> str:
    if abs(offset) < 2:  # Devices report their clocks in whole seconds.
        return "right"
    return f"{_duration_text(abs(offset))} {'fast' if offset > 0 else 'slow'}"


def _reading(field: dict[str, Any]) -> str:
    value = "-" if field["value"] is None else printable(str(field["value"]))[:24]
    return f"{field['name']}={value} {field['unit']}".rstrip()


def _ago(now: float, then: str | None) -> str | None:
    return then and f"{_duration_text(age(now, then))} ago"


def _duration_text(seconds: float) -> str:
    for size, unit in [(86400, "d"), (3600, "h"), (60, "min")]:
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
