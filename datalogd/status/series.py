"""Some fields of one stream over a range of time, as JSON for a plot.

This keeps Python busy for a long time, so the daemon calls it in another process.
"""

from collections.abc import Sequence
from typing import Any

from datalogd._util.row_formats import shortest_singles
from datalogd._util.timestamps import time_text
from datalogd.journal import JournalReader
from datalogd.journal.series import CannotPlot, StreamHistory
from datalogd.status.downsampling import Downsampler

MOST_FIELDS = 8
USUAL_FIELDS = 4


def read_series(
    reader: JournalReader,
    stream: int,
    *,
    fields: Sequence[str] = (),
    since: int | None = None,
    until: int | None = None,
    last: int | None = None,
    slices: int = 1000,
) -> dict[str, Any]:
    """The JSON object for a plot. Times are given in microseconds.

    `last` asks for that length of time up to the stream's newest record. With no
    times at all, the range covers every record whose time is plausible.
    """
    history = StreamHistory(reader, stream)
    available = history.fields()
    names = list(dict.fromkeys(fields)) or list(available)[:USUAL_FIELDS]
    if len(names) > MOST_FIELDS:
        raise CannotPlot(f"choose at most {MOST_FIELDS} fields")
    for name in names:
        if name not in available:
            raise CannotPlot(f"the stream has no field {name[:80]!r} to plot")
    span = history.span(since, until, last)
    times, columns, singles = history.read(span, names)
    downsampler = Downsampler(times, span, slices, history.gaps(span))
    return {
        "since": time_text(span.start),
        "until": time_text(span.stop),
        "earlier": time_text(history.last_before(span.start)),
        "later": time_text(history.first_from(span.stop)),
        "records": len(times),
        "thinned": downsampler.drops_points,
        "available": list(available),
        "series": [
            {
                **available[name]._asdict(),
                "points": [
                    (time / 1000, _shortest(value) if name in singles else value)
                    for time, value in downsampler.points(column)
                ],
            }
            for name, column in zip(names, columns, strict=True)
        ],
    }


def _shortest(value: float | None) -> float | None:
    """A 32-bit float with no more digits than it needs: 0.1, not 0.10000000149."""
    return None if value is None else shortest_singles([value])[0]
