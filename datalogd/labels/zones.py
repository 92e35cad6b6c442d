"""From a station's clock reading to UTC."""

import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from datalogd._util.cache import BoundedCache
from datalogd._util.timestamps import MICROSECOND, NAIVE_EPOCH, SECOND
from datalogd.options import Options, as_string

# How far a station's clock may be from ours and still count as "now".
_SLACK = 15 * 60 * SECOND
_STREAMS_REMEMBERED = 50_000


def parse_zone(value: object) -> tzinfo:
    """An IANA name such as ``Europe/Oslo``, or an offset such as ``-05:00``."""
    text = as_string(value).strip()
    if text.upper() in ("UTC", "Z"):
        return UTC
    if match := re.fullmatch(
        r"(?:UTC|GMT)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?", text
    ):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        nearest = difflib.get_close_matches(text.title(), available_timezones(), n=1)
        hint = f"did you mean {nearest[0]!r}?" if nearest else "give an IANA name"
        raise ValueError(
            f"no time zone is named {text!r}; {hint} (or an offset such as '-05:00')"
        ) from None


@dataclass(frozen=True)
class Zones:
    """The time zone that each station's clock is set to."""

    default: tzinfo = UTC
    stations: Mapping[str, tzinfo] = field(default_factory=dict)
    """By the name or number that the station sends."""

    @classmethod
    def from_config(cls, source: Options) -> "Zones":
        """Read ``timezone`` from a source's table, and from each of its stations."""
        default = source.parsed("timezone", parse_zone, UTC)
        stations = {
            name: station.parsed("timezone", parse_zone, default)
            for name, station in source.tables("stations").items()
        }
        return cls(default, stations)

    def of(self, station: str) -> tzinfo:
        """The zone of one station."""
        return self.stations.get(station, self.default)


class _Last(NamedTuple):
    number: int | None
    time: int
    step: int | None
    """The time from the record before."""


class LocalTimes:
    """Finds UTC offsets, using each stream's order to tell the repeated hour.

    `recall` gives the number and UTC microseconds that a stream had reached
    before this object was made, if they are known.
    """

    def __init__(
        self,
        zones: Zones,
        now: Callable[[], int],
        recall: Callable[[str, str], tuple[int, int] | None],
    ) -> None:
        self._zones = zones
        self._now = now
        self._recall = recall
        self._last: BoundedCache[tuple[str, str], _Last] = BoundedCache(
            _STREAMS_REMEMBERED
        )

    def fixed_offset(self, station: str) -> int | None:
        """The station's UTC offset in seconds, if it never changes."""
        offset = self._zones.of(station).utcoffset(None)
        return None if offset is None else int(offset.total_seconds())

    def offset_near(self, station: str, clock: int, time: int) -> int:
        """The UTC offset, in seconds, that puts a reading nearest to a UTC time."""
        offsets = self._offsets(station, clock)
        return min(offsets, key=lambda offset: abs(clock - offset * SECOND - time))

    def offset(self, station: str, table: str, number: int | None, clock: int) -> int:
        """The UTC offset, in seconds, of the next record of a stream.

        `clock` is its reading, in microseconds since 1970 on the station's clock.
        """
        if (fixed := self.fixed_offset(station)) is not None:
            return fixed
        last = self._last.get((station, table))
        if last is None and (recalled := self._recall(station, table)):
            last = _Last(*recalled, None)
        times = [clock - offset * SECOND for offset in self._offsets(station, clock)]
        advance = 1
        if last and last.number is not None and number is not None:
            advance = number - last.number
        time = times[0] if len(times) == 1 else self._choose(times, last, advance)
        if last is None or advance > 0 or time > last.time:
            step = (time - last.time) // advance if last and advance > 0 else None
            self._last.put((station, table), _Last(number, time, step))
        return (clock - time) // SECOND

    def _offsets(self, station: str, clock: int) -> list[int]:
        """One offset, or in the repeated hour two, the earlier pass first.

        A time that spring skips comes from a clock that has not been moved yet.
        """
        zone = self._zones.of(station)
        reading = NAIVE_EPOCH + MICROSECOND * clock
        before, after = (
            int((zone.utcoffset(each) or timedelta()).total_seconds())
            for each in (reading, reading.replace(fold=1))
        )
        return [before, after] if after < before else [before]

    def _choose(self, times: list[int], last: _Last | None, advance: int) -> int:
        first, second = times
        now = self._now()
        if first - _SLACK <= now < second - _SLACK:
            return first  # The second pass has not come yet.
        unnumbered = last is not None and last.number is None
        if last is None or (advance <= 0 and last.time < first):
            return second if abs(second - now) < _SLACK else first
        if advance > 0 and first < last.time - (_SLACK if unnumbered else 0):
            return second
        if last.step is not None and last.step >= 0:
            expected = last.time + advance * last.step
            nearest = min(times, key=lambda time: abs(time - expected))
            if abs(nearest - expected) <= second - first:
                return nearest
        if advance <= 0:
            return second if second <= last.time else first
        hourly = first == last.time and last.step is None and not unnumbered
        return second if hourly else first
