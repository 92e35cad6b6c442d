"""The names of the data files. They are on people's disks, so they must not change."""

import json
import os
import re
from collections.abc import Callable
from datetime import date
from hashlib import blake2b
from unicodedata import ucd_3_2_0

from datalogd.records import Stream

PERIODS: dict[str, Callable[[date], str]] = {
    "day": lambda day: f".{day}",
    "week": lambda day: ".{:04}-W{:02}".format(*day.isocalendar()),
    "month": lambda day: f".{day.year:04}-{day.month:02}",
    "none": lambda day: "",
}
"""For each value of ``split``, the part of a file's name that a day gives."""

_LONGEST = 64
_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]*")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9]")


def path_part(name: str) -> str:
    """A name that is safe on any disk, and that no other name gives.

    A plain name in lower case stays as it is. Any other name keeps its letters and
    digits, and gains a digest of the whole name.
    """
    plain = len(name) <= _LONGEST and _PLAIN.fullmatch(name)
    if plain and not _WINDOWS_DEVICE.fullmatch(name):
        return name
    # The tables of Unicode 3.2 are the same in every release of Python.
    kept = "".join(
        each if each == "-" or ucd_3_2_0.category(each)[0] in "LMN" else "_"
        for each in name[:_LONGEST]
    )
    readable = kept.encode()[:_LONGEST].decode(errors="ignore").strip("_-") or "_"
    # The name is stored as UTF-8, whatever the locale.
    return os.fsdecode(f"{readable}~{_digest(name, 6)}".encode())


def stream_path(stream: Stream) -> str:
    """The start of the path of every file of a stream."""
    return "/".join(map(path_part, stream.key))


def fields_part(stream: Stream) -> str:
    """A digest of the stream's fields, so that each list of them has its own files."""
    return "." + _digest([(f.name, f.type, f.unit) for f in stream.fields], 4)


def numbered(name: str, number: int) -> str:
    """The path of a name's first file, ``a.csv``, or of a later one, ``a.2.csv``."""
    stem, suffix = os.path.splitext(name)
    return name if number == 1 else f"{stem}.{number}{suffix}"


def number_of(name: bytes, path: bytes) -> int:
    """The number that `numbered` gave a path."""
    return 1 if path == name else int(path.split(b".")[-2])


def _digest(item: object, size: int) -> str:
    return blake2b(json.dumps(item).encode(), digest_size=size).hexdigest()
