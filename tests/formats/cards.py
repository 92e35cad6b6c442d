"""Binary files, put together byte by byte as Campbell's formats are described."""

import struct
from datetime import datetime

STAMP = 48781
NOON = 1_136_462_400
"""2026-01-05 12:00:00, in seconds since 1990."""
NOON_TIME = datetime(2026, 1, 5, 12)

# A type, its bytes and their meaning.
VALUES = [
    ("ULONG", "FE FF FF FF", 4_294_967_294),
    ("LONG", "FE FF FF FF", -2),
    ("UINT2", "01 02", 258),
    ("UINT4", "80 00 00 01", 2_147_483_649),
    ("INT4", "FF FF FF FE", -2),
    ("IEEE4", "CD CC CC 3D", 0.1),
    ("IEEE4B", "3D CC CC CD", 0.1),
    ("IEEE4B", "7F FF FF FF", float("nan")),
    ("IEEE8", "9A 99 99 99 99 99 F1 3F", 1.1),
    ("IEEE8B", "3F F1 99 99 99 99 99 9A", 1.1),
    ("FP2", "45 5D", 13.73),
    ("FP2", "E0 01", -0.001),
    ("FP2", "1F 3F", 7999.0),
    ("FP2", "9F FE", float("nan")),
    ("FP2", "1F FF", float("inf")),
    ("FP2", "9F FF", float("-inf")),
    ("FP4", "C1 C0 00 00", -1.5),
    ("BOOL", "FF", True),
    ("BOOL4", "00 00 00 00", False),
    ("BOOL8", "FF", "11111111"),
    ("ASCII(6)", "6F 6B 00 78 78 78", "ok"),
    ("SecNano", "01 00 00 00 E8 03 00 00", 631_152_001_000_001),
    ("NSec", "00 00 00 01 00 00 03 E8", 631_152_001_000_001),
]


def _lines(*lines):
    text = "".join(",".join(f'"{cell}"' for cell in line) + "\r\n" for line in lines)
    return text.encode()


def _columns(types, names):
    names = names or [f"v{index}" for index in range(len(types))]
    return names, ["m"] * len(types), ["Smp"] * len(types), types


def tob1(types, *records, names=None, own=("SECONDS", "NANOSECONDS", "RECORD")):
    """Each record is its values' bytes. They are numbered from 7, a minute apart."""
    about = ["TOB1", "Ridge", "CR1000X", "42", "Std.06", "CPU:a.CR1X", "9", "Min"]
    starts = (own, own, [""] * len(own), ["ULONG"] * len(own))
    columns = zip(starts, _columns(types, names), strict=True)
    data = _lines(about, *([*start, *rest] for start, rest in columns))
    for index, record in enumerate(records):
        known = {"SECONDS": NOON + 60 * index, "NANOSECONDS": 0, "RECORD": 7 + index}
        data += b"".join(struct.pack("<I", known[name]) for name in own) + record
    return data


def tob3(*frames, types=("UINT2",), interval="1 MIN", size=64, names=None):
    """The header is padded to 512 bytes."""
    about = ["TOB3", "Ridge", "CR6", "42", "Std.14", "CPU:a.CR6", "9", "2026-01-05"]
    table = ["Min", interval, size, 100, STAMP, "Sec100Usec", "   0", "   0", "0143"]
    header = _lines(about, table, *_columns(list(types), names))
    return header[:-2].ljust(510) + b"\r\n" + b"".join(frames)


def piece(number, values, *, minute=0, ticks=0, flags=None, stamp=STAMP):
    """Records of one ``UINT2``. By default the foot is that of a piece."""
    body = struct.pack(f">{len(values)}H", *values)
    flags = 0x8000 + 16 + len(body) if flags is None else flags
    head = struct.pack("<III", NOON + 60 * minute, ticks, number)
    return head + body + struct.pack("<HH", flags, stamp)


def frame(number, *, flags=0, **more):
    """A whole frame of 64 bytes. Each of its 24 records holds its own number."""
    more.setdefault("minute", number)
    return piece(number, range(number, number + 24), flags=flags, **more)


def split_frame(*pieces):
    """A frame of 64 bytes, whose unused end holds old data."""
    used = b"".join(pieces)
    return used.ljust(60, b"\xaa") + struct.pack("<HH", 0xC000 + 64 - len(used), STAMP)
