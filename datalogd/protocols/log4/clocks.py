"""Reading and setting a meter's clock, which takes whole seconds only."""

from collections.abc import Callable
from datetime import datetime, timedelta, tzinfo

from datalogd._util.deferreds import sleep
from datalogd.protocols.log4.commands import Commands

_HALF_SECOND = timedelta(seconds=0.5)


def seconds_fast(reading: datetime, now: datetime, zone: tzinfo) -> int:
    """The seconds by which a meter's reading is ahead of the time in `zone`."""
    right = now.astimezone(zone).replace(tzinfo=None, microsecond=0)
    return round((reading - right).total_seconds())


async def set_clock(
    meter: Commands, trusted_now: Callable[[], datetime | None], zone: tzinfo
) -> bool:
    """Set the clock as the next second begins. False if the host's time is suspect."""
    if (fraction := meter.reactor.seconds() % 1) > 0.05:
        await sleep(meter.reactor, 1 - fraction)
    if (now := trusted_now()) is None:
        return False
    await meter.set_date_time((now + _HALF_SECOND).astimezone(zone))
    return True
