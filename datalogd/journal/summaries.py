"""How every stream is doing.

The work is done by SQLite, in tables in memory. A thread that calls this holds
the interpreter's lock only for the few streams that it asks to see.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from datalogd._util.timestamps import SECOND, format_time, from_micros
from datalogd.formats.jsonl import json_value
from datalogd.journal import intervals
from datalogd.journal.database import transaction
from datalogd.journal.decoding import COLUMNS
from datalogd.journal.errors import JournalError
from datalogd.journal.reader import JournalReader
from datalogd.journal.selection import Selection
from datalogd.records import Value

PROBLEMS = ("silent", "clock", "gaps")
"""What can be wrong with a stream, worst first."""

GRACE_SECONDS = 60
"""A stream is silent when it has missed two calls, and this long has passed too."""
UNKNOWN_RHYTHM_SECONDS = 26 * 3600
CLOCK_TOLERANCE_SECONDS = 60
MOST_GAPS = 100
LONGEST_TEXT = 200

_TABLES = """
    PRAGMA temp_store = MEMORY;
    CREATE TEMP TABLE summaries (
        id INTEGER PRIMARY KEY, source TEXT, station TEXT, table_name TEXT,
        records INTEGER, suspect_records INTEGER, last_chunk INTEGER,
        last_received INTEGER, clock_offset REAL, is_suspect INTEGER,
        gaps INTEGER, missing INTEGER,
        is_ruled INTEGER DEFAULT 0, ruled REAL,
        silent INTEGER, clock INTEGER
    );
"""

_SUMMARISE = f"""
    INSERT INTO summaries (
        id, source, station, table_name, records, suspect_records, last_chunk,
        last_received, clock_offset, is_suspect, gaps, missing
    )
    SELECT id, source, station, table_name,
        records + coalesce(tail.count, 0),
        suspect_records + coalesce(tail.suspect, 0),
        last.position,
        coalesce(last.received, last_received),
        -- Old records may only be late, but records from the future tell of the clock.
        coalesce(last.clock_offset, streams.clock_offset, iif(
            last.latest - last.received > {CLOCK_TOLERANCE_SECONDS * SECOND},
            (last.latest - last.received) / 1e6, NULL)),
        coalesce(last.is_suspect, 0),
        coalesce(holes.count, 0), coalesce(holes.missing, 0)
    FROM streams
    LEFT JOIN (
        SELECT stream, sum(count) AS count, sum(count * is_suspect) AS suspect,
            max(position) AS position
        FROM chunk_facts WHERE position >= (SELECT settled FROM meta) GROUP BY stream
    ) AS tail ON tail.stream = id
    LEFT JOIN chunk_facts AS last ON last.position = coalesce(tail.position, last_chunk)
    LEFT JOIN (
        SELECT stream, count(*) AS count,
            CAST(total(gaps.last - gaps.first + 1) AS INTEGER) AS missing
        FROM gaps JOIN epochs ON epochs.id = gaps.epoch GROUP BY stream
    ) AS holes ON holes.stream = id
"""

_UNLEARNED = """
    SELECT json_group_array(id) FROM summaries LEFT JOIN rhythms ON stream = id
    WHERE NOT is_ruled AND summaries.last_chunk != coalesce(rhythms.last_chunk, 0)
    AND {condition}
"""

_STALE_AFTER = f"""
    iif(is_ruled, ruled, coalesce(
        (SELECT 2 * wait + {GRACE_SECONDS} FROM rhythms WHERE stream = id),
        {UNKNOWN_RHYTHM_SECONDS}))
"""

_JUDGE = f"""
    UPDATE summaries SET
        silent = coalesce(:now - last_received / 1e6 > {_STALE_AFTER}, 0),
        clock = is_suspect OR abs(coalesce(clock_offset, 0)) > {CLOCK_TOLERANCE_SECONDS}
"""

# By its letters and then its length, so that station 2 comes before station 10.
_ORDER = """
    silent DESC, clock DESC, gaps > 0 DESC, source,
    rtrim(station, '0123456789') COLLATE NOCASE, length(station), station, table_name
"""


class StaleRule(NamedTuple):
    """When some streams count as silent, whatever their rhythm."""

    selection: Selection
    seconds: float | None
    """``None`` is never."""


class Summaries:
    """A view of all streams as they were at the last `refresh`. Its methods block.

    They return JSON objects, which the manual describes.
    """

    def __init__(self, reader: JournalReader, rules: Sequence[StaleRule] = ()) -> None:
        self._reader = reader
        self._db = reader.db
        self._rules = rules
        self._db.executescript(_TABLES + intervals.TABLES)

    def refresh(self, now: float) -> None:
        """Look at the journal again. `now` is in seconds since 1970."""
        db = self._db
        with transaction(db):
            db.execute("DELETE FROM summaries")
            db.execute(_SUMMARISE)
        for selection, seconds in self._rules:
            db.execute(
                "UPDATE summaries SET is_ruled = 1, ruled = :seconds "
                f"WHERE NOT is_ruled AND {selection.names_sql()}",
                {**selection.parameters(), "seconds": seconds},
            )
        # No rhythm could make a stream silent that was heard just now.
        self._learn("last_received < ?", (now - GRACE_SECONDS) * SECOND)
        db.execute(_JUDGE, {"now": now})

    def counts(self) -> dict[str, dict[str, int]]:
        """For each source, how many streams it has, and how many have each problem."""
        names = ("streams", "records", "troubled", *PROBLEMS, "missing")
        rows = self._db.execute(
            "SELECT source, count(*), sum(records), sum(silent OR clock OR gaps), "
            "sum(silent), sum(clock), sum(gaps > 0), CAST(total(missing) AS INTEGER) "
            "FROM summaries GROUP BY source"
        )
        return {row[0]: dict(zip(names, row[1:], strict=True)) for row in rows}

    def find(self, search: str = "", problem: str | None = None) -> list[int]:
        """The ids of streams, worst first, whose names hold each word of `search`."""
        patterns = [_pattern(word) for word in search.replace("\0", " ").split()]
        conditions = [
            f"(source GLOB ?{n} OR station GLOB ?{n} OR table_name GLOB ?{n})"
            for n in range(1, len(patterns) + 1)
        ]
        if problem is not None:
            conditions.append(PROBLEMS[PROBLEMS.index(problem)])
        (found,) = self._db.execute(
            "SELECT json_group_array(id) FROM (SELECT id FROM summaries "
            f"WHERE {' AND '.join(conditions) or 'true'} ORDER BY {_ORDER})",
            patterns,
        ).fetchone()
        ids: list[int] = json.loads(found)
        return ids

    def streams(
        self, ids: Sequence[int], most_fields: int | None = None
    ) -> list[dict[str, Any]]:
        """Some streams in the order given, each with its latest record."""
        keys = json.dumps(ids)
        self._learn("id IN (SELECT value FROM json_each(?))", keys)
        rows = self._db.execute(
            "SELECT id, source, station, table_name, records, suspect_records, "
            f"clock_offset, missing, {_STALE_AFTER}, last_received, last_chunk, "
            "silent, clock, gaps FROM (SELECT key, value FROM json_each(?)) "
            "CROSS JOIN summaries ON id = value ORDER BY key",
            (keys,),
        ).fetchall()
        names = (
            *("id", "source", "station", "table", "records", "suspect_records"),
            *("clock_offset", "missing", "stale_after"),
        )
        return [
            {
                **dict(zip(names, plain, strict=True)),
                "gaps": gaps,
                "last_heard": time_text(heard),
                "problems": [
                    name
                    for name, has in zip(PROBLEMS, (silent, clock, gaps), strict=True)
                    if has
                ],
                "latest": self._latest(chunk, most_fields),
            }
            for *plain, heard, chunk, silent, clock, gaps in rows
        ]

    def gaps(self, stream: int) -> list[dict[str, Any]]:
        """A stream's newest gaps, with the times of the records on either side."""
        rows = self._db.execute(
            "SELECT gaps.first, gaps.last, earliest, latest "
            "FROM epochs JOIN gaps ON gaps.epoch = epochs.id WHERE stream = ? "
            f"ORDER BY epochs.id DESC, gaps.last DESC LIMIT {MOST_GAPS}",
            (stream,),
        )
        return [
            {"first": first, "last": last}
            | {"since": time_text(since), "until": time_text(until)}
            for first, last, since, until in rows
        ]

    def _learn(self, condition: str, parameter: object) -> None:
        (found,) = self._db.execute(
            _UNLEARNED.format(condition=condition), (parameter,)
        ).fetchone()
        intervals.learn_rhythms(self._db, json.loads(found))

    def _latest(self, position: int, most_fields: int | None) -> dict[str, Any] | None:
        rows = self._db.execute(
            f"SELECT {COLUMNS} FROM chunks WHERE position = ?", (position,)
        ).fetchall()
        if not rows:
            return None  # Retention has removed it.
        try:
            _, shape, chunk, _ = self._reader.decoder.chunk(rows[0])
        except JournalError as error:
            return {"error": str(error)}  # The other streams are still worth seeing.
        last = chunk.part(len(chunk.rows) - 1, len(chunk.rows))
        fields = shape.stream.fields
        (values,) = shape.layout.rows.decode(last.rows)
        return {
            "protocol": shape.stream.protocol,
            "number": last.number,
            "time": time_text(last.times()[0]),
            "field_count": len(fields),
            "fields": [
                {**field._asdict(), "value": _brief(value)}
                for field, value in zip(fields[:most_fields], values, strict=False)
            ],
        }


def time_text(micros: float | None) -> str | None:
    """A time as the journal holds it, if there is one, in ISO 8601."""
    return None if micros is None else format_time(from_micros(round(micros)))


def _brief(value: Value) -> object:
    if isinstance(value, str) and len(value) > LONGEST_TEXT:
        return value[:LONGEST_TEXT] + "\N{HORIZONTAL ELLIPSIS}"
    return json_value(value)


def _pattern(word: str) -> str:
    """For GLOB. LIKE would ignore the case of ASCII letters only."""

    def either_case(letter: str) -> str:
        cases = {letter, letter.lower()[0], letter.upper()[0]}
        return f"[{''.join(cases)}]" if len(cases) > 1 or letter in "*?[" else letter

    return f"*{''.join(map(either_case, word))}*"
