"""Reading from the journal all that can be a problem. Everything here blocks."""

import time
from collections.abc import Collection, Mapping, Sequence, Set
from pathlib import Path
from typing import NamedTuple

from datalogd._util.timestamps import SECOND, from_micros
from datalogd.journal import JournalReader, news
from datalogd.journal.alerts import Alert, Identity
from datalogd.journal.database import FILE_NAME, explained
from datalogd.journal.names import names_version
from datalogd.journal.summaries import (
    CLOCK_TOLERANCE_SECONDS,
    PROBLEMS,
    StreamSummary,
    Summaries,
)
from datalogd.status.alerts.rules import RuleJudge
from datalogd.status.alerts.settings import Rule
from datalogd.status.configured import Configured
from datalogd.status.problems import Problem, Subject
from datalogd.status.report import Json, counted, duration_text, stored_state
from datalogd.status.unmatched import Unmatched

MOST_JUDGED = 5000
"""If more records than this came since the last survey, the rules judge the last record
of each stream, and the quietest streams in full as far as this number allows."""

CACHE_KILOBYTES = 500


class Survey(NamedTuple):
    """What the journal showed at one time."""

    stored: Json | str
    """From `stored_state`, or else why the journal could not be read."""

    of_streams: Sequence[Problem] = ()
    """The streams' problems that have no alert yet."""

    still_raised: Set[Identity] = frozenset()
    """The rest of them. There may be thousands, and their details are not needed."""

    of_rules: Sequence[Problem] = ()

    cost: float = 0
    """The seconds of processor time that it took."""


class Surveyor:
    """Takes surveys through a reader of its own. Use it from one thread at a time."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._opened: tuple[JournalReader, Summaries] | None = None
        self._unmatched = Unmatched()
        self._judge = RuleJudge((), ())
        self._names_version: object = None
        self._judged_to: int | None = None

    def survey(
        self,
        now: float,
        listening_since: float,
        configured: Configured,
        raised: Mapping[Identity, Alert],
        rules: Sequence[Rule],
    ) -> Survey:
        """Look at the journal. Raises `JournalError` if it cannot be read.

        No station could be heard before `listening_since`.
        """
        began = time.thread_time()
        if rules != self._judge.rules:
            self._judge = RuleJudge(rules, raised.values())
            self._names_version = self._judged_to = None
        with explained(self._directory / FILE_NAME):
            reader, summaries = self._open()
            end = reader.positions().stop
            summaries.refresh(now, configured.stale_rules, configured.source_rules)
            stored = stored_state(reader, summaries, configured, self._unmatched)
            of_streams, still_raised = _of_streams(summaries, raised, listening_since)
            of_rules = self._apply_rules(reader, summaries, now, end) if rules else []
        cost = time.thread_time() - began
        return Survey(stored, of_streams, still_raised, of_rules, cost)

    def interrupt(self) -> None:
        """Make a survey that is under way fail at once. Any thread may call this."""
        if opened := self._opened:
            opened[0].interrupt()

    def close(self) -> None:
        """Close the journal."""
        opened, self._opened = self._opened, None
        if opened:
            opened[0].close()

    def _open(self) -> tuple[JournalReader, Summaries]:
        if self._opened is None:
            reader = JournalReader(self._directory)
            reader.limit_cache(CACHE_KILOBYTES)
            self._opened = reader, Summaries(reader)
        return self._opened

    def _apply_rules(
        self, reader: JournalReader, summaries: Summaries, now: float, end: int
    ) -> list[Problem]:
        judge = self._judge
        if (version := names_version(reader)) != self._names_version:
            judge.selected = {
                rule.name: news.stream_ids(reader, rule.selection)
                for rule in judge.rules
            }
            self._names_version = version
        self._judge_records(reader, summaries, now, end)
        names = {
            each.id: _name(each)
            for each in summaries.streams(list(judge.streams_in_breach()))
            if not each.retired
        }
        return [*judge.unmatched(), *judge.problems(names)]

    def _judge_records(
        self, reader: JournalReader, summaries: Summaries, now: float, end: int
    ) -> None:
        """Give the judge the records that came since the last survey, or a sample."""
        start = self._judged_to
        streams = set[int]().union(*self._judge.selected.values())
        whole: Collection[int] = ()
        if start is None:
            newest = news.newest_chunks(reader, streams, now)
            positions = [position for position in newest if position < end]
        elif end - start > MOST_JUDGED:
            last = summaries.last_chunks(start)
            # Some of these may have come after `end`, and must not come again.
            end = max(end, last[-1] + 1) if last else end
            room = MOST_JUDGED - len(last)
            whole = news.chunks_of_quietest(reader, streams, start, end, room)
            positions = sorted(set(last).union(*whole.values()))
        else:
            positions, whole = news.chunks_between(reader, start, end), streams
        self._judged_to = end
        for chunks in news.read_chunks(reader, positions):
            self._judge.judge(
                [
                    each
                    if each.view.id in whole
                    else each.part(each.stop - 1, each.stop)
                    for each in chunks
                ]
            )


def _of_streams(
    summaries: Summaries, raised: Mapping[Identity, Alert], listening_since: float
) -> tuple[list[Problem], set[Identity]]:
    problems, still_raised = [], set[Identity]()
    for kind in PROBLEMS:
        ids = summaries.troubled(kind)
        still_raised.update((kind, id) for id in ids if (kind, id) in raised)
        for stream in summaries.streams([id for id in ids if (kind, id) not in raised]):
            problems.append(_stream_problem(kind, stream, listening_since))
    return problems, still_raised


def _stream_problem(
    kind: str, stream: StreamSummary, listening_since: float
) -> Problem:
    subject = Subject(kind, _name(stream), stream.id)
    if kind == "silent":
        heard = stream.last_received or 0
        since = max(heard / SECOND, listening_since) + (stream.stale_after or 0)
        message = f"nothing has come since {from_micros(heard):%Y-%m-%d %H:%M} UTC"
        return subject.error(message, since=since)
    if kind == "gaps":
        missing = counted(stream.missing, "record")
        return subject.warning(f"{missing} missing; see `datalogd gaps`")
    offset = stream.clock_offset or 0
    if abs(offset) <= CLOCK_TOLERANCE_SECONDS:
        return subject.warning("the time of its last record cannot be right")
    direction = "fast" if offset > 0 else "slow"
    return subject.warning(f"its clock is {duration_text(abs(offset))} {direction}")


def _name(stream: StreamSummary) -> str:
    return f"{stream.source}/{stream.station}/{stream.table}"
