"""A disk whose power a test can cut, and a way to choose the moment."""

import fcntl
import os
import re
import shutil
import struct
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from twisted.trial.unittest import SkipTest

from tests.promise.traces import SYNCS
from tests.support.processes import require_program, scratch, spawn

SIZE = 256 * 2**20

EXT4_IOC_SHUTDOWN = 0x8004587D
EXT4_GOING_FLAGS_NOLOGFLUSH = 2

# These keep ext4 from saving, of its own accord, what a program has failed to sync.
_MOUNT_OPTIONS = "loop,noauto_da_alloc,commit=600"


class LoopDisk:
    """An ext4 image at `path`, which only commands that begin with `prefix` can see.

    The mount is in a namespace of its own, which ends with the test's process at the
    latest. The kernel frees the loop device when the mount goes.
    """

    def __init__(self, case):
        if sys.platform != "linux" or os.geteuid():
            raise SkipTest("only root on Linux can mount an image")
        self.path = scratch(case).resolve()
        self.image = scratch(case).resolve() / "ext4.img"
        with self.image.open("xb") as image:
            image.truncate(SIZE)
        mkfs = [require_program("mkfs.ext4"), "-q", "-b", "4096", self.image]
        subprocess.run(mkfs, check=True, capture_output=True)
        unshare = [require_program("unshare"), "--mount", "--propagation=private"]
        holder = spawn(
            case,
            [*unshare, "sh", "-c", "echo ready && exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if (said := holder.stdout.readline()) != "ready\n":
            raise SkipTest(f"a mount namespace is not permitted here: {said}")
        self.prefix = [require_program("nsenter"), f"--target={holder.pid}", "--mount"]
        self.inside = Path(f"/proc/{holder.pid}/root{self.path}")
        """The way in for the test's own process, though not for SQLite."""
        try:
            self._mount()
        except OSError as error:
            raise SkipTest(f"an image cannot be mounted here: {error}") from None

    def cut(self, *processes):
        """Kill the processes, discard all that is not synced, and mount again."""
        with self._root() as root:
            # As in a real cut, no process lives to see the disk fail. A sync that is
            # under way is not waited for.
            for process in processes:
                process.kill()
            flags = struct.pack("I", EXT4_GOING_FLAGS_NOLOGFLUSH)
            try:
                fcntl.ioctl(root, EXT4_IOC_SHUTDOWN, flags)
            except OSError as error:
                raise SkipTest(f"ext4 cannot be shut down here: {error}") from None
        for process in processes:
            process.wait()
        self._remount()

    def is_image(self, device):
        """Whether a device number is that of a loop device over this very image."""
        numbers = f"{os.major(device)}:{os.minor(device)}"
        backing = Path(f"/sys/dev/block/{numbers}/loop/backing_file")
        return backing.exists() and backing.read_text() == f"{self.image}\n"

    def erase(self):
        """Remove all files, for good."""
        with self._root():
            _empty(self.inside)
        self._remount()

    def copy_in(self):
        """Put what the test's own process sees at `path` on the disk, for good."""
        shutil.copytree(self.path, self.inside, dirs_exist_ok=True)
        self._remount()

    def copy_out(self):
        """Put the files where the test's own process sees `path`, and no others."""
        _empty(self.path)
        shutil.copytree(self.inside, self.path, dirs_exist_ok=True)

    @contextmanager
    def _root(self):
        """A descriptor of the top directory, which is sure to be in the image."""
        root = os.open(self.inside, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if not self.is_image(os.fstat(root).st_dev):
                raise AssertionError(f"{self.inside} is not a mount of {self.image}")
            yield root
        finally:
            os.close(root)

    def _mount(self):
        self._run("mount", "-t", "ext4", "-o", _MOUNT_OPTIONS, self.image, self.path)

    def _remount(self):
        self._run("umount", self.path)
        self._mount()

    def _run(self, *command):
        done = subprocess.run([*self.prefix, *command], capture_output=True, text=True)
        if done.returncode:
            raise OSError(done.stderr.strip())


def _empty(directory):
    for path in directory.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


class SyncWatch:
    """Follows the syncs of a command that begins with `prefix`.

    Most of a command's time goes in starting Python, so a cut is timed by its syncs.
    Each is held up a little, so that the cut can fall before it, in it or after it.
    """

    DELAY = 0.005

    def __init__(self, case):
        self._output = scratch(case) / "syncs"
        self._output.touch()
        self._passed = 0
        self.prefix = [require_program("strace"), "-D", "-f", "--seccomp-bpf", "-y"]
        self.prefix += ["-o", self._output, "-e", f"trace={SYNCS}"]
        self.prefix += ["-e", f"inject={SYNCS}:delay_enter={self.DELAY}s"]

    def skip(self):
        """Leave the syncs so far out of the next wait."""
        self._passed = len(self._paths())

    def wait(self, process, count, part=""):
        """Until `count` more syncs have begun, on paths that contain `part`.

        It also returns if the process ends.
        """
        deadline = time.monotonic() + 60
        while process.poll() is None:
            paths = self._paths()
            found = [at for at in range(self._passed, len(paths)) if part in paths[at]]
            if len(found) >= count:
                self._passed = found[count - 1] + 1
                return
            if time.monotonic() > deadline:
                raise AssertionError(f"{len(found)} of {count} syncs of {part!r} came")
            time.sleep(0.001)

    def _paths(self):
        return re.findall(r"sync\(\d+<([^>]*)>", self._output.read_text())
