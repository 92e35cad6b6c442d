"""Log4 meters at full speed, on pseudo-terminals, with one write for each sample."""

import os
import struct
import time

from benchmarks.harness import Figures, Scope, cpu_seconds, megabytes
from datalogd.journal import JournalReader
from tests.support.processes import Daemon, scratch
from tests.support.terminals import Adapter

METERS = 16
_SAMPLE = struct.Struct("<4sQHiic")


class _Meter:
    def __init__(self, scope, path, serial_number):
        self.descriptor = Adapter(scope, path).plug_in().descriptor
        os.set_blocking(self.descriptor, False)
        self.streaming = False
        self._received = b""
        self._replies = {
            0x01: struct.pack("<IB", serial_number, 1) + b"Log4.USB:2.0",
            0x02: b"",
            0x03: b"-4uI,-4mV,-4nP",
        }

    def answer(self):
        try:
            self._received += os.read(self.descriptor, 4096)
        except BlockingIOError:
            return
        while len(self._received) > 4 and len(self._received) > 4 + self._received[3]:
            command = self._received[2]
            self._received = self._received[5 + self._received[3] :]
            self.streaming |= command == 0x11
            if (data := self._replies.get(command)) is not None:
                os.write(self.descriptor, b":\x01%c%c%b\n" % (command, len(data), data))

    def sample(self, milliseconds):
        microamps, millivolts = 120_000 + milliseconds % 977, 5000 + milliseconds % 31
        packet = _SAMPLE.pack(
            b":\x01\x0b\x12", milliseconds, 0, microamps, millivolts, b"\n"
        )
        try:
            os.write(self.descriptor, packet)
        except BlockingIOError:
            return  # Lost, as on a real line that is not being read.


def run(plan):
    """16 meters at 1,000 samples a second"""
    samples, figures = plan.size(20_000, 300), Figures()
    for _ in range(min(plan.rounds, 3)):
        with Scope() as scope:
            directory = scratch(scope)
            meters = [_Meter(scope, directory / f"m{n}", n + 1) for n in range(METERS)]
            config = "".join(
                f'[sources.m{n}]\nprotocol = "log4"\nconnect = "serial:m{n}"\n'
                for n in range(METERS)
            )
            daemon = Daemon(scope, config, directory=directory).start()
            deadline = time.monotonic() + 60
            while not all(meter.streaming for meter in meters):
                if time.monotonic() > deadline:
                    raise RuntimeError(f"the meters were not started:\n{daemon.log}")
                for meter in meters:
                    meter.answer()
                time.sleep(0.001)
            used = cpu_seconds(daemon.process)
            seconds = _stream(meters, samples)
            figures.add("cores", (cpu_seconds(daemon.process) - used) / seconds)
            figures.add("peak memory, MB", megabytes(daemon.process))
            time.sleep(0.3)
            daemon.stop()
            with JournalReader(daemon.data) as reader:
                figures.add("samples lost", samples * METERS - len(reader.positions()))
    figures.print()


def _stream(meters, samples):
    began, first = time.perf_counter(), int(time.time() * 1000)
    for index in range(samples):
        time.sleep(max(began + index / 1000 - time.perf_counter(), 0))
        for meter in meters:
            meter.sample(first + index)
        meters[index % METERS].answer()
    return time.perf_counter() - began
