"""Telling damage in SQLite's write-ahead log from a write cut short by power loss.

SQLite takes the first bad frame for the end, and forgets the rest without a word.
The format is at https://sqlite.org/fileformat2.html#the_write_ahead_log.
"""

import struct
from pathlib import Path

_HEADER = 32
_FRAME_HEADER = struct.Struct(">4xI8sII")
_PAGE = 4096


def hides_commits(log: Path) -> bool:
    """Whether SQLite would drop a commit that had been synced.

    Each frame's checksum continues from the frame before. If a bad frame is followed
    by a commit and then by a valid frame, that commit had been finished, so the
    bad frame is damage.
    """
    if not log.exists():
        return False
    with log.open("rb") as file:
        header = file.read(_HEADER)
        if len(header) < _HEADER:
            return False
        order = ">" if header[3] & 1 else "<"
        sums = struct.unpack(">II", header[24:])
        broken = _checksum(order, header[:24], (0, 0)) != sums
        page = _PAGE if broken else int.from_bytes(header[8:12])
        salt = None if broken else header[16:24]
        size, after_lost_commit = _FRAME_HEADER.size + page, False
        while len(frame := file.read(size)) == size:
            commits, own_salt, first, second = _FRAME_HEADER.unpack_from(frame)
            salt = salt or own_salt
            # A frame with another salt is left over from an earlier use of the file.
            valid = own_salt == salt and (first, second) == _checksum(
                order, frame[:8] + frame[_FRAME_HEADER.size :], sums
            )
            if valid and after_lost_commit:
                return True
            broken = broken or not valid
            sums, after_lost_commit = (first, second), broken and bool(commits)
    return False


def _checksum(order: str, data: bytes, sums: tuple[int, ...]) -> tuple[int, int]:
    first, second = sums
    for even, odd in struct.iter_unpack(f"{order}II", data):
        first = (first + even + second) & 0xFFFFFFFF
        second = (second + odd + first) & 0xFFFFFFFF
    return first, second
