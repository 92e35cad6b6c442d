"""Sorting records into files, and making them safe there."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from itertools import groupby
from pathlib import Path
from typing import Any

from datalogd.cache import BoundedCache
from datalogd.disk import make_directory, sync_directory
from datalogd.logs import ThinnedLog
from datalogd.options import Options
from datalogd.records import Batch, Record, Stream
from datalogd.sinks.files.datafile import DataFile, Place
from datalogd.sinks.files.dialect import Dialect, Table
from datalogd.sinks.files.index import Index
from datalogd.sinks.files.names import PERIODS, stream_path
from datalogd.sinks.threaded import BlockingSink, ThreadedSink

MOST_OPEN = 32
_CACHE_BYTES = 8 * 2**20


class FileSink(ThreadedSink):
    """A directory of text files."""

    batch_size = 20_000
    """Large, since a write costs a sync for each file, however few its rows."""


def build_file_sink(reactor: Any, table: Options, dialect: Dialect) -> FileSink:
    """Read the options that all these sinks have, and check the whole table."""
    directory = table.path("directory")
    split = table.choice("split", PERIODS, "day")
    table.check()
    return FileSink(reactor, Files(reactor, directory, split, dialect))


@dataclass
class _Load:
    """What one write has for one file."""

    header: bytes
    records: list[Record] = field(default_factory=list)
    rows: list[bytes] = field(default_factory=list)


class Files(BlockingSink):
    """Writes each record once, to the file for its stream and time."""

    def __init__(self, clock: Any, directory: Path, split: str, dialect: Dialect):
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
        streams: dict[Stream, dict[str | None, Record]] = {}
        for batch in batches:
            by_id = streams.setdefault(batch.stream, {})
            for record in batch.records:
                by_id[record.id] = record
        loads: dict[str, _Load] = {}
        for stream, by_id in streams.items():
            path, table = self._tables.get(stream) or self._add_table(stream)
            records = list(by_id.values())
            lines = table.lines(Batch(stream, records))
            rows = [line.encode("utf-8", "backslashreplace") for line in lines]
            header = table.header.encode("utf-8", "backslashreplace")
            start = 0
            for day, run in groupby(map(_day, self._dialect.times(records))):
                stop = start + len(list(run))
                stem = path + self._period(day) + table.name_part
                load = loads.setdefault(stem, _Load(header))
                load.records += records[start:stop]
                load.rows += rows[start:stop]
                start = stop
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
            # All before any sync, so that the file system can commit them together.
            for file, (_, load) in zip(files, loads, strict=True):
                file.append(load.records, load.rows)
            for file in files:
                file.sync()
            # The station's directory, the source's and our own.
            for directory in {
                directory
                for file in files
                if file.is_unfamiliar
                for directory in Path(file.path).parents[:3]
            }:
                sync_directory(directory)
            for file in files:
                file.save()


def _day(time: datetime) -> date:
    return (time if time.tzinfo in (UTC, None) else time.astimezone(UTC)).date()
