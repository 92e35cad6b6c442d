"""Pseudo-terminals, which stand in for serial adapters."""

import os
import select
import tty


class Adapter:
    """A serial port behind a symbolic link. The test holds the device's end."""

    def __init__(self, case, link):
        self.link = link
        self.descriptor = None
        case.addCleanup(self.unplug)

    def plug_in(self):
        self.descriptor, self._port = os.openpty()
        tty.setraw(self._port)
        self.link.symlink_to(os.ttyname(self._port))
        return self

    def unplug(self):
        if self.descriptor is not None:
            self.link.unlink(missing_ok=True)
            os.close(self.descriptor)
            os.close(self._port)
            self.descriptor = None

    def write(self, data):
        while data:
            data = data[os.write(self.descriptor, data) :]

    def read(self, size, seconds=30):
        """That many bytes, or fewer if the line goes quiet."""
        data = b""
        while len(data) < size and select.select([self.descriptor], [], [], seconds)[0]:
            data += os.read(self.descriptor, size - len(data))
        return data
