"""Making changes to directories survive a loss of power."""

import os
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
