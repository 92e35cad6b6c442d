"""Log4 packets, field by field, for ``datalogd decode``."""

from collections.abc import Iterator

from datalogd._util.timestamps import from_micros
from datalogd.protocols.explanation import Explanation
from datalogd.protocols.log4 import messages
from datalogd.protocols.log4.errors import BadData, read_error
from datalogd.protocols.log4.samples import BadSample, read_sample
from datalogd.protocols.log4.wire import LEAD, Command, find_end

Details = Iterator[tuple[str, str]]

_NAMES = {each.value: each.name for each in Command}


def explain(capture: bytes) -> Iterator[Explanation]:
    """Explain every byte of a capture, which may hold both directions."""
    used = position = 0
    fault = None
    while (start := capture.find(LEAD, position)) >= 0:
        end = find_end(capture, start, quiet=True)
        if not isinstance(end, int):
            reason = end or "the capture ends before it does"
            fault = fault or f"a packet seems to start at byte {start}, but {reason}"
            position = start + 1
            continue
        if start > used:
            yield _noise(used, capture[used:start], fault)
        yield _packet(start, capture[start:end])
        used = position = end
        fault = None
    if used < len(capture):
        yield _noise(used, capture[used:], fault)


def _noise(offset: int, data: bytes, fault: str | None) -> Explanation:
    problem = fault or "there is no start byte with an address: 3a 01"
    return Explanation(offset, data, "not a packet", problem=problem)


def _packet(offset: int, packet: bytes) -> Explanation:
    command, data = packet[2], packet[4:-1]
    summary = _NAMES.get(command, "unknown command")
    details = [("command", f"0x{command:02X}"), ("count", str(len(data)))]
    problem = None
    if summary.startswith("GET_"):
        summary += " reply" if data else " request"
    try:
        if not summary.endswith("request"):
            details += list(_fields(command, data))
    except (BadData, BadSample) as error:
        if data:
            details.append(("data", data.hex(" ")))
        problem = str(error)
    return Explanation(offset, packet, summary, details, problem)


def _fields(command: int, data: bytes) -> Details:
    match command:
        case Command.SLAVE_DATA:
            yield from _sample(data)
        case Command.CMD_ERROR:
            yield "error", str(read_error(data))
        case Command.GET_ID:
            for name, value in messages.read_identity(data)._asdict().items():
                yield name.replace("_", " "), str(value)
        case Command.GET_CHANNELS:
            for number, channel in enumerate(messages.read_channels(data)):
                yield f"channel {number}", describe_channel(channel)
        case Command.SET_BAUD_RATE:
            yield "baud rate", str(messages.read_baud_rate(data))
        case Command.GET_BAUD_RATES:
            yield "baud rates", ", ".join(map(str, messages.read_baud_rates(data)))
        case Command.SET_SAMPLING | Command.GET_SAMPLING:
            yield from describe_sampling(messages.read_sampling(data))
        case Command.SET_DATE_TIME | Command.GET_DATE_TIME:
            reading = messages.read_date_time(data)
            if command == Command.SET_DATE_TIME and reading.year not in messages.YEARS:
                raise BadData(f"a meter takes years 2012 to 2075, not {reading.year}")
            yield "clock", str(reading)
        case Command.SET_STREAMING_MODE | Command.GET_STREAMING_MODE:
            yield "streaming", "yes" if messages.read_streaming_mode(data) else "no"
        case Command.KEEP_ALIVE:
            if data:
                raise BadData("KEEP_ALIVE has no data")
        case _:
            raise BadData("the specification has no such command")


def _sample(data: bytes) -> Details:
    format, clock, values = read_sample(data)
    yield "meter", format.name
    yield "clock", f"{from_micros(clock):%Y-%m-%d %H:%M:%S.%f}"
    for field, value in zip(format.fields, values, strict=True):
        yield field.name, f"{value} {field.unit}"


def describe_channel(channel: messages.Channel) -> str:
    """A channel, in words."""
    sign = "signed" if channel.signed else "unsigned"
    step = f"1e{channel.exponent} {channel.unit}".strip()
    return f"{channel.name}, {sign}, {channel.size} bytes, in steps of {step}"


def describe_sampling(
    sampling: messages.Sampling, channels: tuple[messages.Channel, ...] = ()
) -> Details:
    """The period and the alarms: in SI units if the channels are known."""
    yield "period", f"{sampling.period_ms} ms"
    yield "alarm type", sampling.alarm_type.name.lower()
    for alarm in sampling.alarms:
        name, limit = f"channel {alarm.channel}", str(alarm.value)
        if alarm.channel < len(channels):
            channel = channels[alarm.channel]
            name = channel.name
            limit = f"{channel.to_amount(alarm.value)} {channel.unit}"
        yield "alarm", f"{name} {'above' if alarm.high else 'below'} {limit}"
