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
from datalogd.sinks.files.datafile import DataFile, Folder, Row, explained
from datalogd.sinks.files.dialect import Dialect, RowWriter
from datalogd.sinks.files.index import Index
from datalogd.sinks.files.names import PERIODS, stream_path
from datalogd.sinks.threaded import BlockingSink

MOST_OPEN = 50
"""The most data files that one sink has open at a time."""
MOST_SYNCS = 16
"""The most syncs that one sink waits for at a time."""
_CACHE_BYTES = 8 * 2**20

_Destination = tuple[str, RowWriter]
"""How the paths of a stream's files begin, and how their rows are written."""


class _FileRows(NamedTuple):
    """A file's header, and the rows that one write has for that file."""

    header: bytes
    rows: list[Row]


class FileSink(BlockingSink):
    """Writes each record once, to the file for its stream and time."""

    batch_size = 20_000
    """Large, since a write costs a sync for each file, however few its rows."""

    def __init__(self, clock: IReactor, table: Options, dialect: Dialect) -> None:
        """Read the options that all file sinks have, and check the whole table."""
        directory = table.path("directory")
        split = table.choice("split", PERIODS, "day")
        table.check()
        self._directory = directory.absolute()
        self._period = PERIODS[split]
        self._dialect = dialect
        self._log = ThinnedLog("datalogd.sinks.files", clock)
        self._writers: BoundedCache[Stream, _Destination] = BoundedCache(_CACHE_BYTES)
        self._index: Index | None = None

    def write_many(self, batches: Sequence[Batch]) -> None:
        folder = Folder(self._directory, self._dialect, self._open_index(), self._log)
        loads = list(self._by_file(batches).items())
        for first in range(0, len(loads), MOST_OPEN):
            self._write_files(folder, loads[first : first + MOST_OPEN])

    def close(self) -> None:
        if self._index is not None:
            index, self._index = self._index, None
            index.close()

    def _open_index(self) -> Index:
        if self._index is None or not self._index.is_in_place():
            self.close()
            with explained(f"make the directory {self._directory}"):
                make_directory(self._directory)
                # A run that was killed may have made the directory, and not synced it.
                with suppress(PermissionError):
                    sync_directory(self._directory.parent)
            self._index = Index(self._directory)
        return self._index

    def _by_file(self, batches: Iterable[Batch]) -> dict[str, _FileRows]:
        """The rows for each file, by its name without the suffix."""
        loads: dict[str, _FileRows] = {}
        for stream, records in _by_stream(batches):
            path, writer = self._writers.get(stream) or self._add_writer(stream)
            lines = writer.lines(Batch(stream, records))
            data = [line.encode("utf-8", "backslashreplace") for line in lines]
            header = writer.header.encode("utf-8", "backslashreplace")
            times = self._dialect.times(records)
            rows = zip(data, times, self._dialect.numbers(records), strict=True)
            for day, run in groupby(rows, lambda row: row[1].date()):
                stem = path + self._period(day) + writer.name_part
                loads.setdefault(stem, _FileRows(header, [])).rows.extend(run)
        return loads

    def _add_writer(self, stream: Stream) -> _Destination:
        writer = self._dialect.writer(stream)
        weight = 2500 + 3 * len(writer.header) + 200 * len(stream.fields)
        return self._writers.put(stream, (stream_path(stream), writer), weight)

    def _write_files(
        self, folder: Folder, loads: Sequence[tuple[str, _FileRows]]
    ) -> None:
        with folder.index.transaction(), ExitStack() as stack:
            files = [DataFile(folder, stem, load.header) for stem, load in loads]
            for file in files:
                stack.callback(file.close)
                file.open()
            for file, (_, load) in zip(files, loads, strict=True):
                file.append(load.rows)
            directories = {
                directory
                for file in files
                if file.name_needs_sync
                # These are the station's directory, the source's and the sink's.
                for directory in Path(file.path).parents[:3]
            }
            _sync_together(
                [file.sync for file in files]
                + [partial(sync_directory, each) for each in directories]
            )
            for file in files:
                file.save()


def _by_stream(batches: Iterable[Batch]) -> Iterator[tuple[Stream, list[Record]]]:
    """Join each stream's batches until its fields change, and drop repeated records."""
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


def _sync_together(syncs: Iterable[Callable[[], None]]) -> None:
    """Wait for several syncs at once, which a disk can then serve with one flush."""
    waiting = deque(syncs)
    errors: list[Exception] = []

    def work() -> None:
        with suppress(IndexError):  # No sync is left.
            while True:
                sync = waiting.popleft()
                try:
                    sync()
                except Exception as error:
                    errors.append(error)

    # The threads of a pool would keep the process alive if a disk hung.
    threads = []
    with suppress(RuntimeError):  # If no more threads can start, fewer will do.
        for _ in range(min(len(waiting), MOST_SYNCS) - 1):
            thread = Thread(target=work, name="datalogd sync", daemon=True)
            thread.start()
            threads.append(thread)
    work()
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]
