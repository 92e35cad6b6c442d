"""Directories: making changes to them survive a loss of power, and noticing them."""

import os
import time
from pathlib import Path


def sync_directory(directory: Path) -> None:
    """Make the names in a directory safe: syncing a file does not."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_directory(directory: Path) -> None:
    """Create a directory and its parents, if they are absent, and sync each."""
    if not directory.is_dir():
        parent = directory.absolute().parent
        make_directory(parent)
        directory.mkdir(exist_ok=True)
        sync_directory(parent)


class DirectoryWatch:
    """Tells when no name in a directory can have been removed or replaced.

    It spares a look at the files themselves, after which Linux has to record a
    new time with the next write, and that slows each sync.
    """

    # Changes within one tick of a file system's clock share a time.
    _TICK_SECONDS = 2

    def __init__(self, directory: Path) -> None:
        self._directory = os.fspath(directory)
        self._seen: tuple[int, int] | None = None

    def may_have_changed(self) -> bool:
        """Since the last call."""
        seen, self._seen = self._seen, None
        try:
            status = os.stat(self._directory)
        except OSError:
            return True
        if abs(time.time() - status.st_mtime) > self._TICK_SECONDS:
            self._seen = (status.st_ino, status.st_mtime_ns)
        return seen is None or seen != self._seen
