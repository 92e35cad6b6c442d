"""Storage that a test may fill or lock, without harm to the machine's own."""

import errno
import os
import shutil
import subprocess
from pathlib import Path

from tests.support.processes import require_program, scratch, spawn, unavailable

SIZE = 24 * 2**20


class SmallDisk:
    """A tmpfs at `path`, which only commands that begin with `prefix` can see.

    It is in a namespace of its own, so it needs no root, and it goes with the
    last process that uses it.
    """

    def __init__(self, case):
        self.path = scratch(case).resolve()
        mount = f'mount -t tmpfs -o size={SIZE} small "$0" && echo mounted && exec cat'
        holder = spawn(
            case,
            [require_program("unshare"), "-Urm", "sh", "-c", mount, self.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if (said := holder.stdout.readline()) != "mounted\n":
            unavailable(f"mounting is not permitted here: {said}")
        self.prefix = [require_program("nsenter"), f"--target={holder.pid}"]
        self.prefix += ["--user", "--mount", "--preserve-credentials"]
        self.inside = Path(f"/proc/{holder.pid}/root{self.path}")
        """The way in for the test's own process, though not for SQLite."""

    def fill(self):
        """Take all the space that is left."""
        status = os.statvfs(self.inside)
        if status.f_blocks * status.f_frsize != SIZE:
            raise AssertionError(f"{self.inside} is not the small disk")
        with (self.inside / "ballast").open("ab", buffering=0) as ballast:
            try:
                for _ in range(2 + SIZE // 2**16):
                    ballast.write(bytes(2**16))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise

    def free(self):
        (self.inside / "ballast").unlink()

    def make_read_only(self):
        remount = ["mount", "--options-mode=ignore", "-o", "remount,bind,ro", self.path]
        subprocess.run([*self.prefix, *remount], check=True)

    def copy_out(self):
        """Put the files where the test's own process sees `path`."""
        shutil.copytree(self.inside, self.path, dirs_exist_ok=True)


def unprivileged():
    """A prefix under which the modes of files count, even for root."""
    if os.geteuid():
        return []
    return [require_program("setpriv"), "--bounding-set=-all", "--inh-caps=-all"]


def contents(directory):
    """The journal and its log, byte for byte. An empty log is as good as none."""
    paths = (directory / f"journal.sqlite3{ending}" for ending in ("", "-wal"))
    return [path.read_bytes() if path.exists() else b"" for path in paths]
