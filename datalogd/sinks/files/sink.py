"""Sorting records into files, and making them safe there."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from threading import Thread

from zope.interface import implementer

from datalogd._util.disk import make_directory
from datalogd._util.logs import ThinnedLog
from datalogd.interfaces import IReactor, IWarningSink
from datalogd.options import Options
from datalogd.records import Batch
from datalogd.sinks import BlockingSink
from datalogd.sinks.files.dialect import Dialect
from datalogd.sinks.files.errors import explained
from datalogd.sinks.files.folder import FileWarnings, Folder, sync_names
from datalogd.sinks.files.index import Index
from datalogd.sinks.files.names import PERIODS
from datalogd.sinks.files.receipts import Receipts
from datalogd.sinks.files.rows import Row, RowMaker, Target
from datalogd.sinks.files.series import Series

MOST_OPEN = 50
"""The most data files that one sink has open at a time."""
MOST_SYNCS = 16
"""The most syncs that one sink waits for at a time."""


@implementer(IWarningSink)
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
        self._has_periods = split != "none"
        self._dialect = dialect
        self._name = table.where.removeprefix("sinks.") or "NAME"
        self._rows = RowMaker(dialect, PERIODS[split])
        self._log = ThinnedLog("datalogd.sinks.files", clock)
        self._warnings = FileWarnings(clock, self._log)
        self._receipts = Receipts(clock, self._directory, self._name, table.state_file)
        self._folder: Folder | None = None

    @property
    def warning(self) -> str | None:  # type: ignore[override]
        return self._receipts.warning or self._warnings.summary()

    def write_many(self, batches: Sequence[Batch]) -> None:
        files = list(self._rows.by_file(batches).items())
        filled = [batch.records for batch in batches if batch.records]
        folder = self._open_folder()
        with explained(f"write in {self._directory}"):
            self._receipts.check(filled[0][0].position if filled else None)
        for first in range(0, len(files), MOST_OPEN):
            _write_files(folder, files[first : first + MOST_OPEN])
        with explained(f"write in {self._directory}"):
            self._receipts.leave(filled[-1][-1] if filled else None)

    def close(self) -> None:
        self._receipts.save()
        if self._folder is not None:
            folder, self._folder = self._folder, None
            folder.index.close()

    def _open_folder(self) -> Folder:
        """The directory as it is now, which may not be the one of the last write."""
        if self._folder is None or not self._folder.index.is_in_place():
            self.close()
            with explained(f"make the directory {self._directory}"):
                self._make_directory()
            self._folder = Folder(
                directory=self._directory,
                dialect=self._dialect,
                index=Index(self._directory),
                log=self._log,
                warnings=self._warnings,
                sink_name=self._name,
                has_periods=self._has_periods,
            )
        return self._folder

    def _make_directory(self) -> None:
        parent = self._directory.parent
        if self._receipts.last_serial() and not parent.exists():
            raise OSError(
                f"{parent} is gone too, as if a disk or share were not mounted. "
                "Mount it, or make the directory yourself to begin again"
            )
        make_directory(self._directory)
        # A run that was killed may have made the directory, and not synced it.
        with suppress(PermissionError):
            sync_names(parent)


def _write_files(folder: Folder, loads: Sequence[tuple[Target, list[Row]]]) -> None:
    with folder.index.transaction(), ExitStack() as stack:
        files = []
        for target, rows in loads:
            series = stack.enter_context(closing(Series(folder, target)))
            series.open(rows)
            series.append(rows)
            files.append(series.last)
        directories = {
            directory
            for file in files
            if file.name_needs_sync
            # These are the station's directory, the source's and the sink's.
            for directory in Path(file.path).parents[:3]
        }
        _sync_together(
            [file.sync for file in files]
            + [partial(sync_names, each) for each in directories]
        )
        for file in files:
            file.save()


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
