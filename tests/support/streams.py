"""Hypothesis strategies for the ways in which a link cuts bytes up."""

from itertools import pairwise

from hypothesis import strategies as st

cuts = st.none() | st.lists(st.integers(0, 2**16), min_size=1, max_size=12)
"""For `cut`."""


def cut(data, places):
    """The data in pieces. With ``None`` for the places, byte by byte."""
    size = len(data)
    ends = range(size) if places is None else {each % (size + 1) for each in places}
    return [data[start:end] for start, end in pairwise(sorted({0, size, *ends}))]


def noise(*troubles):
    """Random bytes, mixed with those that mean something to a parser."""
    parts = st.binary(max_size=8) | st.sampled_from(troubles)
    return st.lists(parts, max_size=8).map(b"".join)


def spoiled(frames):
    """Frames that have lost a stretch of bytes, perhaps their start or their end."""

    def spoil(data, start, size):
        start %= len(data)
        return data[:start] + data[start + size :]

    return st.builds(spoil, frames, st.integers(0, 300), st.integers(1, 300))


def mixtures(frames, noises):
    """Good frames, spoiled frames and noise, in any order."""
    return st.lists(frames | spoiled(frames) | noises, max_size=6).map(b"".join)
