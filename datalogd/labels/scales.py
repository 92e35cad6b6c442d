"""``value * scale + offset``, worked in decimal: 13983 * 0.001 is exactly 13.983.

Record ids are digests of the results, so these may never change by a single bit.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from decimal import Context, Decimal
from typing import Any

from datalogd.labels.model import FieldLabels

Scaler = Callable[[Any, int], float | None]
"""Scales a value, given the time of its record in microseconds since 1970 UTC."""

# With numbers below this, the 40 digits of the decimal work never need rounding.
_SMALL = 10**10


def scaler(field: FieldLabels) -> Scaler:
    """The function that applies a field's scale, offset and calibrations."""
    first = _linear(field.scale, field.offset)
    if not field.calibrations:
        return first
    starts = [each.since for each in field.calibrations]
    steps = [first, *(_linear(each.scale, each.offset) for each in field.calibrations)]
    return lambda value, time: steps[bisect_right(starts, time)](value, time)


def _linear(scale: float, offset: float) -> Scaler:
    factor, addend = Decimal(repr(scale)), Decimal(repr(offset))
    multiply_and_add = Context(prec=40).fma

    # An integer is scaled several times faster as (value * times + plus) / divisor,
    # and Python rounds that division as it rounds a decimal.
    divisor = math.lcm(factor.as_integer_ratio()[1], addend.as_integer_ratio()[1])
    times, plus = (_multiplied(each, divisor) for each in (factor, addend))
    is_small = max(abs(times), abs(plus)) < _SMALL and _SMALL % divisor == 0
    is_quick = is_small and repr(offset) != "-0.0"

    def apply(value: Any, time: int) -> float | None:
        if is_quick and type(value) is int and -_SMALL < value < _SMALL:
            return (value * times + plus) / divisor
        if value is None:
            return None
        if not math.isfinite(value):
            return float(value * scale)
        return float(multiply_and_add(Decimal(repr(value)), factor, addend))

    return apply


def _multiplied(number: Decimal, multiple: int) -> int:
    numerator, denominator = number.as_integer_ratio()
    return numerator * (multiple // denominator)
