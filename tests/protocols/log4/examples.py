"""Packets laid out as the specification says, without the package's own encoders."""

import struct

from tests.support.fakes import NOW

NOW_MS = int(NOW.timestamp()) * 1000


def packet(command, data=b""):
    return b":\x01" + bytes([command, len(data)]) + data + b"\n"


def sample(ms=NOW_MS, us=250, current=1234, voltage=5010):
    return packet(0x0B, struct.pack("<QHii", ms, us, current, voltage))


def identity(serial_number=77, text=b"Log4.USB:2.1"):
    return packet(0x01, struct.pack("<IB", serial_number, 3) + b"\0" + text)


def error(code, text=b""):
    return packet(0x00, bytes([code]) + text)


GET_ID = bytes.fromhex("3A 01 01 00 0A")
KEEP_ALIVE = bytes.fromhex("3A 01 02 00 0A")
GET_CHANNELS = bytes.fromhex("3A 01 03 00 0A")
START = bytes.fromhex("3A 01 11 01 01 0A")
STOP = bytes.fromhex("3A 01 11 01 00 0A")

SAMPLING = bytes.fromhex("01 07000000 03 01000000 0A000000 23010000 AB896745")
"""The example of section 7.6."""
USB_CHANNELS = b"-4uI,-4mV,-4nP"
POE_CHANNELS = b"-4uI,-4mV,-4nP,-4uI,-4mV,-4nP"
EXAMPLE_CHANNELS = b"-2uI, +2mV, -4nP"
DATE_TIME = bytes.fromhex("EA07 01 05 09 1E 00")
"""2026-01-05 09:30:00."""

LAYOUTS = [
    (
        struct.pack("<QHii", NOW_MS + 1, 999, 1234, 5010),
        1999,
        {"current": 0.001234, "voltage": 5.01, "power": 0.00618234},
    ),
    (
        struct.pack("<QHiiii", NOW_MS, 7, -300000, 48100, 10, 58),
        7,
        {
            "current1": -0.3,
            "voltage1": 48.1,
            "power1": -14.43,
            "current2": 0.00001,
            "voltage2": 0.058,
            "power2": 0.00000058,
        },
    ),
    (
        struct.pack("<Qiii", NOW_MS + 2, 1234, 5010, 6182),
        2000,
        {"current": 0.001234, "voltage": 5.01, "power": 0.006182},
    ),
    (
        struct.pack("<Qiiiiii", NOW_MS, 1, 2, 3, -4, 5, -6),
        0,
        {
            "current1": 0.000001,
            "voltage1": 0.002,
            "power1": 0.000003,
            "current2": -0.000004,
            "voltage2": 0.005,
            "power2": -0.000006,
        },
    ),
]
"""A sample's data, its microseconds after NOW, and its values."""
