"""Setting a meter up, and keeping it streaming."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from twisted.internet.defer import CancelledError, Deferred

from datalogd._util.deferreds import Signal, sleep
from datalogd._util.logs import describe
from datalogd._util.timer import Timer
from datalogd.protocols.log4 import errors
from datalogd.protocols.log4.clocks import seconds_fast, set_clock
from datalogd.protocols.log4.errors import InvalidCommand, LinkLost, Log4Error, NoReply

if TYPE_CHECKING:
    from datalogd.protocols.log4.protocol import Log4Protocol

T = TypeVar("T")

BEAT_SECONDS = 0.5
"""Between keep-alives. A meter stops streaming after two seconds without one."""
SILENT_BEATS = 4
"""Silence is counted in beats, so that a stall of this process is not taken for it."""
TRIES = 3
RETRY_SECONDS = 0.1

# An internal error can come at any moment, so it may not be the command's at all.
_PASSING = (
    errors.Busy,
    errors.PacketTimedOut,
    errors.InvalidCount,
    errors.InternalError,
)
_START = "start the samples"
_UNDERSTAND = "understand it"


class Session:
    """Looks after the meter on one link, for as long as that is open."""

    def __init__(self, meter: "Log4Protocol") -> None:
        self._meter = meter
        self._factory = meter.factory
        self._options = meter.factory.options
        self.wants_samples = True
        self._beats_without_packets = 0
        self._beats_without_samples = 0
        self.problems: dict[str, str] = {}
        """Why a setting is not in force, by what it is."""
        self._needs_set_up = True
        self._must_start = False
        self._heard_noise = False
        self._minute: float | None = None
        self._beaten = Signal()
        self._timer = Timer(meter.reactor)
        self._work: Deferred[None] | None = None

    def start(self) -> None:
        """Begin."""
        self._timer.start(BEAT_SECONDS, self._beat)
        self._work = Deferred.fromCoroutine(self._run())
        self._work.addErrback(lambda failure: failure.trap(CancelledError, LinkLost))

    def stop(self) -> None:
        """End, leaving no timer behind."""
        self._timer.cancel()
        if self._work is not None:
            self._work.cancel()

    def heard(self, samples: bool) -> None:
        """Note that packets have come, and whether samples were among them."""
        self._beats_without_packets = 0
        if self._heard_noise:
            self._heard_noise = False
            if self.problems.pop(_UNDERSTAND, None):
                self._factory.update_problem()
        if samples:
            self._beats_without_samples = 0
            if self.problems.pop(_START, None):
                self._factory.update_problem()

    def heard_noise(self) -> None:
        """Note that bytes have come that are not packets."""
        self._heard_noise = True
        if self._beats_without_packets >= SILENT_BEATS:
            self.problems[_UNDERSTAND] = (
                "its bytes are not Log4 packets with the address 1; check the baud rate"
            )
            self._factory.update_problem()

    def _beat(self) -> None:
        self._timer.start(BEAT_SECONDS, self._beat)
        self._meter.send_keep_alive()
        self._beats_without_packets += 1
        self._beats_without_samples += 1
        if self._beats_without_packets >= SILENT_BEATS:
            # What answers next may have been restarted, or be another meter.
            self._needs_set_up = True
            self._meter.recorder.doubt()
        if self._meter.recorder.holding:
            self._meter.ask_identity()
        self._beaten.fire()

    async def _run(self) -> None:
        while True:
            if self._needs_set_up:
                await self._set_up()
            elif self.wants_samples and self._beats_without_samples >= SILENT_BEATS:
                await self._revive()
            elif self._minute != self._meter.reactor.seconds() // 60:
                await self._keep_time()
            await self._beaten.wait()

    async def _set_up(self) -> None:
        self._needs_set_up = False
        self._must_start = True
        await self._ask(self._meter.get_id)
        self._meter.channels = await self._ask(self._meter.get_channels) or ()
        await self._keep_time(first=True)
        if self._options.sets_sampling:
            await self._set_sampling()
        await self._start_streaming()

    async def _revive(self) -> None:
        """The samples have stopped, or they are just far apart."""
        if await self._ask(self._meter.get_streaming_mode) is False:
            self._factory.counters["streams_restarted"] += 1
            await self._set_up()
        else:
            await self._start_streaming()

    async def _start_streaming(self) -> None:
        async def start() -> None:
            # Firmware 1 has no such command, and streams without it.
            with suppress(InvalidCommand):
                await self._meter.set_streaming_mode(self.wants_samples)

        self._beats_without_samples = 0
        self._must_start = False
        await self._apply(_START, start)

    async def _keep_time(self, *, first: bool = False) -> None:
        """Runs as each minute begins, which is also when summer time does."""
        meter, factory = self._meter, self._factory
        self._minute = meter.reactor.seconds() // 60
        if (tolerance := self._options.time_set_tolerance) is None:
            return
        reading = await self._ask(meter.get_date_time)
        zone = factory.zones.of(meter.recorder.station)
        if reading is None:
            wrong = first
        else:
            # Both clocks are read in whole seconds, and not at the same moment.
            wrong = abs(seconds_fast(reading, factory.now(), zone)) > max(tolerance, 1)
        set_it = partial(set_clock, meter, factory.trusted_now, zone)
        if wrong and await self._apply("set the clock", set_it):
            factory.counters["clocks_set"] += 1

    async def _set_sampling(self) -> None:
        old = await self._ask(self._meter.get_sampling)

        async def change(period_only: bool) -> bool:
            options = self._options
            if period_only:
                options = replace(options, alarms=None, alarm_type=None)
            new = options.sampling(old, self._meter.channels)
            if old is None and options.alarms is None:
                self._factory.log.warn(
                    "{source}: the meter has not told its alarms, so setting its "
                    "period turns them off; give `alarms` to have some",
                    source=self._factory.source,
                )
            if new != old:
                await self._meter.set_sampling(new)
            return True

        self.problems.pop("set the period", None)
        if await self._apply("set the sampling", partial(change, False)):
            return
        # The period decides what is recorded, so a bad alarm must not cost it.
        if self._options.alarms and self._options.period_ms:
            await self._apply("set the period", partial(change, True))

    async def _ask(self, question: Callable[[], Awaitable[T]]) -> T | None:
        """The answer, or ``None``: samples matter more than any of them."""
        try:
            return await self._persist(question)
        except LinkLost:
            raise
        except Log4Error as error:
            # More time-outs in a row would leave the link silent until it is reopened.
            if isinstance(error, NoReply) and self._must_start:
                await self._start_streaming()
            return None

    async def _apply(self, what: str, change: Callable[[], Awaitable[T]]) -> T | None:
        """Make a change, or else say why it was not made."""
        self.problems.pop(what, None)
        try:
            return await self._persist(change)
        except LinkLost:
            raise
        except (Log4Error, ValueError) as error:
            problem = f"cannot {what}: {describe(error)}"
            # A silent meter is the link's to report.
            if not isinstance(error, NoReply):
                self.problems[what] = problem
            self._factory.log.warn(
                "{source}: {problem}",
                key=what,
                source=self._factory.source,
                problem=problem,
            )
            return None
        finally:
            self._factory.update_problem()

    async def _persist(self, command: Callable[[], Awaitable[T]]) -> T:
        for _ in range(TRIES - 1):
            with suppress(*_PASSING):
                return await command()
            await sleep(self._meter.reactor, RETRY_SECONDS)
        return await command()
