"""Adding rows to one data file."""

import errno
import io
import os
import shutil
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import BinaryIO
from zlib import crc32

from datalogd._util.disk import sync_file
from datalogd._util.logs import ThinnedLog
from datalogd._util.timestamps import to_micros
from datalogd.sinks.files.dialect import Dialect, RowKey
from datalogd.sinks.files.index import Entry, Index, Span, joined
from datalogd.sinks.files.scanning import SPAN_ROWS, read_rows, rows_follow, scan

Row = tuple[bytes, datetime, int]
"""A line, with the time and the number that it shows."""

MOST_NAMES = 100
"""The most numbered names that are tried, when other files are in the way."""

_FLAGS = os.O_APPEND | os.O_NONBLOCK  # A pipe in a file's place must not hang us.


@dataclass(frozen=True)
class Folder:
    """What all the files of one sink have in common."""

    directory: Path
    dialect: Dialect
    index: Index
    log: ThinnedLog


class DataFile:
    """One data file, for the length of one write.

    Call `open`, `append`, `sync` and `save` in turn, and always `close`. Since
    nothing stays open between writes, a file may be moved, deleted or emptied at any
    time.
    """

    def __init__(self, folder: Folder, stem: str, header: bytes) -> None:
        self._directory, self._dialect = folder.directory, folder.dialect
        self._index, self._log = folder.index, folder.log
        self._stem = stem
        self._header = header
        self._name = self._relative = os.fsencode(stem + self._dialect.suffix)
        self._descriptor = -1
        self._read_only: OSError | None = None
        self._created = False
        self._known: Entry | None = None
        """The file's entry in the index, if the rows it describes are unchanged."""
        self._size = 0
        self._last_row = (0, 0)
        self._spans: list[Span] = []
        """The spans of rows that are in the file, and not in the index yet."""
        self._unsynced = 0
        """How many bytes this write has added and not synced."""
        self._changed = False
        self.name_needs_sync = False
        """Whether the file's name may not be on the disk yet, as after a crash."""

    @property
    def path(self) -> str:
        """The file's absolute path."""
        return f"{self._directory}/{os.fsdecode(self._relative)}"

    def open(self) -> None:
        """Find the file, and make it end in a whole row."""
        known = self._index.find(self._name)
        with explained(f"write {self.path}"):
            if known and self._open_existing(known.path) and self._take_over(known):
                return
            for attempt in range(1, MOST_NAMES + 1):
                number = f".{attempt}" if attempt > 1 else ""
                relative = os.fsencode(self._stem + number + self._dialect.suffix)
                if not self._open_existing(relative):
                    self._index.forget(self._name)
                    return
                if not (known and relative == known.path) and self._take_over(None):
                    return
                self._log.warn(
                    "{path!r} is not as datalogd wrote it, and is left alone; "
                    "new records go to a file beside it",
                    key=relative,
                    path=self.path,
                )
            raise OSError(errno.EEXIST, "too many files of this name are in the way")

    def append(self, rows: Sequence[Row]) -> None:
        """Add those of the rows that the file does not hold."""
        with explained(f"write {self.path}"):
            start = self._size or len(self._header)
            spans = _lay_out(start, rows)
            if len(new := self._unwritten(joined(spans), rows)) < len(rows):
                rows, spans = new, _lay_out(start, new)
            if rows:
                lines = [line for line, _, _ in rows]
                self._write(b"".join([b"" if self._size else self._header, *lines]))
                self._spans += spans
                self._last_row = (len(lines[-1]), crc32(lines[-1]))

    def sync(self) -> None:
        """Make the contents safe, including rows that a crashed run left unsynced."""
        if self._changed:
            with explained(f"write {self.path}"):
                sync_file(self._descriptor)
                self._status = os.fstat(self._descriptor)
                if not self._status.st_nlink or self._status.st_size != self._size:
                    raise OSError(errno.EAGAIN, "another program changed it just now")
            self._unsynced, self._created = 0, False

    def save(self) -> None:
        """Note the file's new state in the index."""
        if self._changed:
            entry = Entry(self._relative, *_stamp(self._status), *self._last_row)
            self._index.save(self._name, entry, self._spans)

    def close(self) -> None:
        """Close the file, first removing any unsynced bytes, which may be torn."""
        if self._descriptor < 0:
            return
        # If this fails too, the next write finds the torn row, as after a crash.
        with suppress(OSError):
            if self._unsynced:
                end = os.lseek(self._descriptor, 0, os.SEEK_CUR)
                if os.fstat(self._descriptor).st_size == end:
                    os.ftruncate(self._descriptor, max(end - self._unsynced, 0))
            if self._created and not os.stat(self.path).st_size:
                os.unlink(self.path)
        descriptor, self._descriptor = self._descriptor, -1
        os.close(descriptor)

    def _open_existing(self, relative: bytes) -> bool:
        self.close()
        self._relative, self._read_only = relative, None
        try:
            self._descriptor = os.open(self.path, os.O_RDWR | _FLAGS)
        except FileNotFoundError:
            return False
        except PermissionError as error:
            # A replay may pass through old files that need nothing.
            self._descriptor = os.open(self.path, os.O_RDONLY | _FLAGS)
            self._read_only = error
        self._status = os.fstat(self._descriptor)
        if not stat.S_ISREG(self._status.st_mode):
            raise OSError(errno.EINVAL, "it is not a regular file")
        return True

    def _take_over(self, known: Entry | None) -> bool:
        """Learn what the open file holds. False if rows cannot be added to it."""
        stamp = _stamp(self._status)
        if known and stamp == (known.size, known.inode, known.modified):
            self._known, self._size = known, known.size
            return True
        with open(self._descriptor, "rb", closefd=False) as file:
            if not self._scan(file, known):
                return False
        if self._known is None:
            self._index.forget(self._name)
        self._changed = self.name_needs_sync = True
        return True

    def _scan(self, file: BinaryIO, known: Entry | None) -> bool:
        """Read the rows that the index lacks, and mend the file's end if it is torn."""
        opening = self._header or self._dialect.opening
        head = file.read(len(opening))
        # A crash may leave only part of the header, followed by zeros.
        if not opening.startswith(head.partition(b"\0\0")[0].rstrip(b"\0")):
            return False
        grown = known is not None and self._has_only_grown(known)
        spans: list[Span] = []
        stop, last_row = 0, b""
        if head == opening:
            start = known.size if known and grown else len(self._header)
            spans, stop, last_row = scan(file, self._dialect, start, strict=grown)
        if stop < self._status.st_size:
            if known and not grown:
                # A crash cannot damage indexed rows, so these may be delivered ones.
                if self._restore_ending(file, stop, known):
                    file.seek(0)
                    return self._scan(file, None)
                if rows_follow(file, self._dialect, stop):
                    return False
            self._cut(file, stop)
        self._known = known if grown and stop else None
        self._size, self._spans = stop, spans
        self._last_row = (len(last_row), crc32(last_row))
        if self._known and not last_row:
            self._last_row = (self._known.last_row_size, self._known.last_row_crc)
        return True

    def _has_only_grown(self, known: Entry) -> bool:
        size, inode, _ = _stamp(self._status)
        start = known.size - known.last_row_size
        last_row = os.pread(self._descriptor, known.last_row_size, start)
        return (
            inode == known.inode
            and size > known.size
            and crc32(last_row) == known.last_row_crc
        )

    def _restore_ending(self, file: BinaryIO, start: int, known: Entry) -> bool:
        """Put back the last line's ending, if an editor has taken only that."""
        file.seek(start)
        row = file.read(known.last_row_size)
        ending = self._dialect.line_ending.removeprefix(row[-1:])
        if crc32(row + ending) != known.last_row_crc:
            return False
        self._check_writable()
        os.write(self._descriptor, ending)
        self._status = os.fstat(self._descriptor)
        return True

    def _cut(self, file: BinaryIO, start: int) -> None:
        """Remove the file's torn end. A copy is kept, in case a person wrote it."""
        self._check_writable()
        path = Path(self.path)
        kept = path.with_name(f".{path.name}.cut")
        file.seek(start)
        with kept.open("ab") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            sync_file(copy.fileno())
        os.ftruncate(self._descriptor, start)
        self._log.warn(
            "{path!r} ended in {count} bytes that were not whole rows, "
            "which are now in {kept!r}",
            key=self._name,
            path=self.path,
            count=self._status.st_size - start,
            kept=kept.name,
        )

    def _unwritten(self, bounds: Span, rows: Sequence[Row]) -> Sequence[Row]:
        """Leave out the rows that are in the file already.

        As a rule their times or numbers are new, and nothing need be read.
        """
        spans: Iterable[Span] = filter(bounds.overlaps, self._spans)
        if self._known:
            spans = chain(self._index.spans(self._name, bounds), spans)
        if not (spans := list(spans)):
            return rows
        keys = [self._dialect.key(line) for line, _, _ in rows]
        sought = {key for key in keys if key and key.identity}
        found: set[RowKey | None] = set()
        for span in spans:
            if any(map(span.may_hold, sought)):
                data = os.pread(self._descriptor, span.stop - span.start, span.start)
                old_rows = read_rows(io.BytesIO(data), self._dialect)
                found |= sought.intersection(map(self._dialect.key, old_rows))
        return [row for row, key in zip(rows, keys, strict=True) if key not in found]

    def _write(self, data: bytes) -> None:
        self._check_writable()
        if self._descriptor < 0:
            os.makedirs(os.path.dirname(self.path), exist_ok=True)
            flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | _FLAGS
            self._descriptor = os.open(self.path, flags, 0o666)
            self._created = self.name_needs_sync = True
        self._changed = True
        while self._unsynced < len(data):
            self._unsynced += os.write(self._descriptor, data[self._unsynced :])
        self._size += len(data)

    def _check_writable(self) -> None:
        if self._read_only is not None:
            raise self._read_only


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Reword the system's errors as "cannot ACTION: reason"."""
    try:
        yield
    except OSError as error:
        raise OSError(f"cannot {action}: {error.strerror or error}") from error


def _lay_out(start: int, rows: Sequence[Row]) -> list[Span]:
    """The spans that rows would make, if they were written from `start`."""
    spans = []
    for first in range(0, len(rows), SPAN_ROWS):
        lines, times, numbers = zip(*rows[first : first + SPAN_ROWS], strict=True)
        stop = start + sum(map(len, lines))
        earliest, latest = to_micros(min(times)), to_micros(max(times))
        spans.append(Span(start, stop, earliest, latest, min(numbers), max(numbers)))
        start = stop
    return spans


def _stamp(status: os.stat_result) -> tuple[int, str, int]:
    """The size, inode and time by which a change to a file is noticed."""
    # An inode's number may not fit SQLite's signed integers.
    return status.st_size, str(status.st_ino), status.st_mtime_ns
