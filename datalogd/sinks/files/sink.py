"""Sorting records into files, and making them safe there."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from threading import Thread
from typing import NamedTuple

from datalogd._util.cache import BoundedCache
from datalogd._util.disk import make_directory, sync_directory
from datalogd._util.logs import ThinnedLog
from datalogd.interfaces import IReactor
from datalogd.options import Options
from datalogd.records import Batch, Record, Stream
from datalogd.sinks.files.datafile import DataFile, Place, Row
from datalogd.sinks.files.dialect import Dialect, Table
from datalogd.sinks.files.index import Index
from datalogd.sinks.files.names import PERIODS, stream_path
from datalogd.sinks.threaded import BlockingSink, ThreadedSink

MOST_OPEN = 50
MOST_SYNCS = 16
_CACHE_BYTES = 8 * 2**20


def build_file_sink(
    reactor: IReactor, table: Options, dialect: Dialect
) -> ThreadedSink:
    """Read the options that all these sinks have, and check the whole table."""
    directory = table.path("directory")
    split = table.choice("split", PERIODS, "day")
    table.check()
    return ThreadedSink(reactor, FileSink(reactor, directory, split, dialect))


class _Load(NamedTuple):
    """What one write has for one file."""

    header: bytes
    rows: list[Row]


class FileSink(BlockingSink):
    """Writes each record once, to the file for its stream and time."""

    batch_size = 20_000
    """Large, since a write costs a sync for each file, however few its rows."""

    def __init__(self, clock: IReactor, directory: Path, split: str, dialect: Dialect):
        self._directory = directory.absolute()
        self._period = PERIODS[split]
        self._dialect = dialect
        self._log = ThinnedLog("datalogd.sinks.files", clock)
        self._tables: BoundedCache[Stream, tuple[str, Table]] = BoundedCache(
            _CACHE_BYTES
        )
        self._index: Index | None = None

    def write_many(self, batches: Sequence[Batch]) -> None:
        place = Place(self._directory, self._dialect, self._open_index(), self._log)
        loads = list(self._sort(batches).items())
        for first in range(0, len(loads), MOST_OPEN):
            self._write_files(place, loads[first : first + MOST_OPEN])

    def close(self) -> None:
        if self._index is not None:
            index, self._index = self._index, None
            index.close()

    def _open_index(self) -> Index:
        if self._index is None or not self._index.is_in_place():
            self.close()
            try:
                make_directory(self._directory)
                # A run that was killed may have made it, and not synced it.
                with suppress(PermissionError):
                    sync_directory(self._directory.parent)
            except OSError as error:
                raise OSError(
                    f"cannot make the directory {self._directory}: {error.strerror}"
                ) from error
            self._index = Index(self._directory)
        return self._index

    def _sort(self, batches: Iterable[Batch]) -> dict[str, _Load]:
        """The rows for each file, by its name without the suffix."""
        loads: dict[str, _Load] = {}
        for stream, records in _gathered(batches):
            path, table = self._tables.get(stream) or self._add_table(stream)
            lines = table.lines(Batch(stream, records))
            data = [line.encode("utf-8", "backslashreplace") for line in lines]
            header = table.header.encode("utf-8", "backslashreplace")
            times = self._dialect.times(records)
            rows = zip(data, times, self._dialect.numbers(records), strict=True)
            for day, run in groupby(rows, lambda row: row[1].date()):
                stem = path + self._period(day) + table.name_part
                loads.setdefault(stem, _Load(header, [])).rows.extend(run)
        return loads

    def _add_table(self, stream: Stream) -> tuple[str, Table]:
        table = self._dialect.table(stream)
        weight = 2500 + 3 * len(table.header) + 200 * len(stream.fields)
        return self._tables.put(stream, (stream_path(stream), table), weight)

    def _write_files(self, place: Place, loads: Sequence[tuple[str, _Load]]) -> None:
        with place.index.transaction(), ExitStack() as stack:
            files = [DataFile(place, stem, load.header) for stem, load in loads]
            for file in files:
                stack.callback(file.close)
                file.open()
            for file, (_, load) in zip(files, loads, strict=True):
                file.append(load.rows)
            directories = {
                directory
                for file in files
                if file.is_unfamiliar
                # The station's, the source's and our own.
                for directory in Path(file.path).parents[:3]
            }
            _together(
                [file.sync for file in files]
                + [partial(sync_directory, each) for each in directories]
            )
            for file in files:
                file.save()


def _gathered(batches: Iterable[Batch]) -> Iterator[tuple[Stream, list[Record]]]:
    """Each stream's records in order and once, in as few lists as its fields allow."""
    streams: dict[tuple[str, str, str], list[Batch]] = {}
    for batch in batches:
        streams.setdefault(batch.stream.key, []).append(batch)
    for own in streams.values():
        seen: set[str | None] = set()
        for stream, run in groupby(own, attrgetter("stream")):
            by_id = {
                record.id: record
                for batch in run
                for record in batch.records
                if record.id not in seen
            }
            seen.update(by_id)
            yield stream, list(by_id.values())


def _together(syncs: Iterable[Callable[[], None]]) -> None:
    """Wait for several syncs at once, which a disk can then serve with one flush."""
    waiting = deque(syncs)
    errors: list[Exception] = []

    def work() -> None:
        with suppress(IndexError):  # None is left.
            while True:
                sync = waiting.popleft()
                try:
                    sync()
                except Exception as error:
                    errors.append(error)

    # Not a pool, whose threads would keep the process alive if a disk hung.
    threads = []
    with suppress(RuntimeError):  # If no more can start, fewer will do.
        for _ in range(min(len(waiting), MOST_SYNCS) - 1):
            thread = Thread(target=work, name="datalogd sync", daemon=True)
            thread.start()
            threads.append(thread)
    work()
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]
