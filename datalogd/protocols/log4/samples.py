"""The data of SLAVE_DATA. Its length alone tells the model and the firmware."""

from collections.abc import Callable, Mapping
from struct import Struct
from typing import NamedTuple

from datalogd._util.timestamps import LATEST
from datalogd.records import Field, FieldType

UNITS = {"current": "A", "voltage": "V", "power": "W"}

Values = tuple[float, ...]


class BadSample(ValueError):
    """A sample has an impossible length or time stamp."""


class SampleFormat(NamedTuple):
    """How one kind of meter packs a sample."""

    name: str
    struct: Struct
    fields: tuple[Field, ...]
    firmware: int
    convert: Callable[..., tuple[int, int, Values]]
    """Converts the numbers as sent to milliseconds, microseconds and SI values."""


# Dividing gives the float nearest to the decimal, so 1234 µA prints as 0.001234.
# Multiplying by 1e-6 does not.


def _usb(ms: int, us: int, ua: int, mv: int) -> tuple[int, int, Values]:
    return ms, us, (ua / 1e6, mv / 1e3, ua * mv / 10**9)


def _poe(
    ms: int, us: int, ua1: int, mv1: int, ua2: int, mv2: int
) -> tuple[int, int, Values]:
    return ms, us, _usb(ms, us, ua1, mv1)[2] + _usb(ms, us, ua2, mv2)[2]


def _firmware_1(ms: int, *readings: int) -> tuple[int, int, Values]:
    scales = zip(readings, (1e6, 1e3, 1e6) * 2, strict=False)
    return ms, 0, tuple([reading / scale for reading, scale in scales])


def _fields(*ports: str) -> tuple[Field, ...]:
    return tuple(
        Field(name + port, FieldType.FLOAT, unit)
        for port in ports
        for name, unit in UNITS.items()
    )


USB = SampleFormat("Log4.USB", Struct("<QHii"), _fields(""), 2, _usb)
POE = SampleFormat("Log4.PoE", Struct("<QH4i"), _fields("1", "2"), 2, _poe)
USB_1 = SampleFormat("Log4.USB, firmware 1", Struct("<Q3i"), USB.fields, 1, _firmware_1)
POE_1 = SampleFormat("Log4.PoE, firmware 1", Struct("<Q6i"), POE.fields, 1, _firmware_1)

SAMPLE_FORMATS: Mapping[int, SampleFormat] = {
    format.struct.size: format for format in (USB, USB_1, POE, POE_1)
}


def read_sample(data: bytes) -> tuple[SampleFormat, int, Values]:
    """A sample's format, its clock in microseconds since 1970, and its values."""
    format = SAMPLE_FORMATS.get(len(data))
    if format is None:
        raise BadSample(f"a sample has 18, 20, 26 or 32 bytes, not {len(data)}")
    milliseconds, microseconds, values = format.convert(*format.struct.unpack(data))
    if microseconds > 999:
        raise BadSample("the time stamp's microseconds are over 999")
    clock = milliseconds * 1000 + microseconds
    if clock > LATEST:
        raise BadSample("the time stamp is beyond the year 9999")
    return format, clock, values
