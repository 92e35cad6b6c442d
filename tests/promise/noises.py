"""For each protocol, the input that makes its parser work hardest."""

import random

from tests.protocols.ldep.examples import rtms, standard
from tests.protocols.log4.examples import packet, sample
from tests.protocols.net0.examples import frame
from tests.protocols.sixnet.examples import report


def repeated(unit, start=b"", end=b""):
    return lambda size: start + unit * (size // len(unit)) + end


def in_lines(make):
    """As long a line as is allowed, again and again."""
    return lambda size: make(min(size, 250_000)) * max(size // 250_000, 1)


def random_bytes(size, seed=0):
    return random.Random(seed).randbytes(size)


_TWO_STRINGS = b"a VARCHAR(9),b VARCHAR(9)"
_IN_A_STRING = rtms(_TWO_STRINGS, b"'")[:-3]

WORST = {
    "sixnet": {
        "lead bytes": repeated(b")"),
        "hex leads": repeated(b"]"),
        "longest false starts": repeated(b")\x01\x03"),
        "hex digits": repeated(b"]0103" + b"F" * 500),
        "wide reports of nothing": repeated(
            b"".join(report(0, [], (4, 255, 255, 255, each)) for each in range(256))
        ),
    },
    "ldep": {
        "no line end": repeated(b"x"),
        "short lines": repeated(b"x\n"),
        "quotes": in_lines(repeated(b',"', standard(b"")[:-3], b"\n")),
        "types": in_lines(repeated(b" A", b"S,T (", b") VALUES ()\n")),
        "bare quotes": in_lines(repeated(b"'','", _IN_A_STRING, b")\n")),
        "line breaks in a string": in_lines(repeated(b")\n", b"\n" + _IN_A_STRING)),
    },
    "net0": {
        "lead bytes": repeated(b"\x02"),
        "no end": repeated(b"\x10\x82", b"\x02"),
        "answers": repeated(b"\x06\x15"),
        "wrong sums": repeated(frame(0x80, 0, wrong=1)),
        "requests": repeated(frame(0x40, 9)),
    },
    "log4": {
        "lead bytes": repeated(b":\x01"),
        "nested packets": repeated(b":\x01\x06\xfa\n"),
        "cut samples": repeated(b":\x01\x06\xfb" + sample()[:4] * 62 + b"abc\n"),
        "errors": repeated(packet(0, b"\x03")),
    },
}
"""By protocol and name, a function from a size to about that many bytes."""
