"""Taking records from the journal to one sink."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from twisted.application.service import IService, Service
from twisted.internet.defer import (
    CancelledError,
    Deferred,
    DeferredLock,
    fail,
    succeed,
)
from twisted.python.failure import Failure

from datalogd._util.deferreds import as_deferred, attempt, sleep, wait_for
from datalogd._util.logs import RateLimitedLog, describe
from datalogd._util.timestamps import format_time
from datalogd.interfaces import (
    IBulkSink,
    ICorrectableSink,
    IRecordSink,
    IWarningSink,
    RecordsRefused,
    RetryLater,
    UnknownAnswer,
)
from datalogd.journal import Journal
from datalogd.journal.cursors import (
    OwedCorrection,
    add_cursor,
    add_probe,
    advance,
    advance_corrections,
    ask_to_skip,
)
from datalogd.journal.refusals import adopt_old_rejects, clear_taken
from datalogd.options import ConfigError, Secret
from datalogd.records import Batch, Correction
from datalogd.sinks.backlog import Backlog, Item, Page, batch_of, first_record
from datalogd.sinks.evidence import Evidence
from datalogd.sinks.forwarding import Forwarding, SinkStatus
from datalogd.sinks.offers import Offers, reject_of

FIRST_RETRY_SECONDS = 0.25
LONGEST_RETRY_SECONDS = 10.0
LONGEST_PAUSE_SECONDS = 3600.0
"""The longest that a destination can make us wait with `RetryLater`."""
FAILURES_BEFORE_SINGLES = 3
"""After this many failures in a row, one record is written, to learn if it is stuck."""
GATHER_SECONDS = 0.1
"""A sink that has caught up waits this long, so that it syncs many records at once."""
POLL_SECONDS = 1.0
"""How often an idle sink looks for a replay, and a busy one saves its cursor."""
TURN_SECONDS = 0.01
FINISH_SECONDS = 4.0
"""How long a write under way may take to finish when we stop."""
CLOSE_SECONDS = 1.0

_BUGS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    NameError,
    TypeError,
)


class Forwarder(Service):
    """Delivers a journal's records to a sink, in order, until each is taken.

    The cursor, which the journal keeps under `name`, moves only past records
    that the sink has made safe or that have been kept as rejects. Start this
    after the journal, and stop it before.
    """

    name: str

    def __init__(
        self,
        journal: Journal,
        name: str,
        sink: IRecordSink,
        forwarding: Forwarding | None = None,
        secrets: Iterable[Secret] = (),
    ) -> None:
        self.name = name
        self.sink = sink
        self.forwarding = forwarding = forwarding or Forwarding()
        self.status = SinkStatus()

        self.not_before: Deferred[None] = succeed(None)
        """Once started, it delivers nothing until this has fired. Not public."""

        self._journal = journal
        self._reactor = journal.reactor
        self._secrets = [secret.reveal() for secret in secrets if secret.reveal()]
        self._log = RateLimitedLog("datalogd.sinks", self._reactor)
        self._largest = int(forwarding.batch_size or _hint(sink, "batch_size") or 2000)
        self._size = self._largest
        self._timeout = forwarding.timeout or _hint(sink, "write_timeout") or 60
        self._correctable = ICorrectableSink(sink, None)
        self._tells_people = bool(getattr(sink, "alerts_only", False))
        self._backlog = Backlog(
            journal,
            name,
            forwarding.selection,
            self._largest,
            self._correctable is not None,
            grows_pages=self._tells_people,
        )
        self._evidence = Evidence()
        self._offers = Offers(journal, name, self._offer)
        self._failures_in_a_row = 0
        self._last_corrected: Item | None = None
        self._service = IService(sink, None)
        self._sink_started = False
        self._must_stop_sink = False
        self._delay = FIRST_RETRY_SECONDS
        self._loop: Deferred[None] = succeed(None)
        self._resting: Deferred[Any] = succeed(None)
        self._writing: Deferred[Any] = succeed(None)
        self._turn = DeferredLock()
        self._written_early: dict[str | None, int | None] = {}
        """The id of each record from `write_now`, with its position once known."""

    def startService(self) -> None:
        """Start. Raises if the sink's ``startService`` raises `ConfigError`.

        Any other failure to start is an outage, and is tried again.
        """
        try:
            starting = self._start_sink()
        except ConfigError as error:
            raise ConfigError(f"sinks.{self.name}: {error}") from None
        except Exception:
            starting = fail()
        super().startService()
        self._loop = Deferred.fromCoroutine(self._run(starting))

    def stopService(self) -> Deferred[None]:
        """Stop within a few seconds, even if the sink hangs."""
        super().stopService()
        return Deferred.fromCoroutine(self._stop())

    async def write_now(self, batch: Batch) -> None:
        """Write records that are not in the journal, or raise. Not a public method.

        Those with numbers may be stored later, and are then not written again. If the
        forwarder is not running, the sink is started and stopped for this one write.
        """
        is_alone = not self.running
        records = [each for each in batch.records if each.id not in self._written_early]
        try:
            if is_alone:
                await self._bounded(self._start_sink())
            if not self._sink_started or self._last_corrected is not None:
                raise ConnectionError(self.status.last_error or "the sink is not ready")
            async with self._turn:
                items = [Batch(batch.stream, records)]
                if records and (error := await self._write_in_turn(items)):
                    raise error
                self._written_early |= {r.id: None for r in records if r.number}
        except CancelledError:
            raise
        except Exception as error:
            raise ConnectionError(self._describe(error)) from None
        finally:
            if is_alone:
                await self._stop_sink()

    async def _stop(self) -> None:
        self._resting.cancel()
        if not await wait_for(self._reactor, FINISH_SECONDS, self._loop):
            self._writing.cancel()
            await wait_for(self._reactor, CLOSE_SECONDS, self._loop)
        await self._stop_sink()

    async def _stop_sink(self) -> None:
        """Stop the sink. Even a start that failed may have opened something."""
        started, self._sink_started = self._sink_started, False
        if self._service is None or not self._must_stop_sink:
            return
        self._must_stop_sink = False
        stopping = attempt(lambda service: service.stopService(), self._service)
        stopping.addErrback(
            lambda failure: self._note(_ordinary(failure)) if started else None
        )
        await wait_for(self._reactor, CLOSE_SECONDS, stopping)

    def _start_sink(self) -> Deferred[None]:
        def started(_: object) -> None:
            self._sink_started = True

        result = None
        if self._service is not None:
            self._must_stop_sink = True
            self._service.privilegedStartService()
            result = self._service.startService()
        return as_deferred(result).addCallback(started)

    async def _run(self, starting: Deferred[None] | None) -> None:
        await self._persist(add_cursor, self.name, self.forwarding.start_at_end)
        await self._rest(self.not_before)
        await self._persist(adopt_old_rejects, self.name)
        while self.running:
            self._note_warning()
            try:
                if not self._sink_started:
                    begun, starting = starting or self._start_sink(), None
                    await self._bounded(begun)
                await self._forward_page()
            except Exception as error:
                if not self._sink_started:
                    await self._stop_sink()
                await self._back_off(error)

    async def _forward_page(self) -> None:
        end = self._journal.end
        page = await self._backlog.next_page()
        if page.correction is not None:
            await self._deliver_corrections(page, page.correction)
            return
        # A replay's rejects take turns with new records, so neither holds up the other.
        is_offering = await self._offers.offer_some(page.cursor)
        if page.stop > page.start:
            if not await self._deliver(
                page, partial(self._persist, advance, page.cursor)
            ):
                return
        elif is_offering:
            await self._rest(sleep(self._reactor, 0))
            return
        elif self._journal.end == end:
            early = self._written_early
            self._written_early = {id: None for id in early if early[id] is None}
            self._recovered()
            grown = self._journal.grown.wait()
            await self._rest(grown.addTimeout(POLL_SECONDS, self._reactor))
        if page.stop >= end:
            await self._rest(sleep(self._reactor, GATHER_SECONDS))

    async def _deliver_corrections(self, page: Page[Any], owed: OwedCorrection) -> None:
        """Deliver a page of a correction. After the last one, have the sink finish."""
        save = partial(self._persist, advance_corrections, self.name)
        await self._deliver(page, partial(save, page.cursor.correction))
        if page or page.stop < owed.positions.stop:
            return
        if (sink := self._correctable) is not None:
            await self._bounded(attempt(lambda _: sink.finish_corrections(), None))
        self._last_corrected = None
        await save(owed.id, 0)

    async def _deliver(
        self, page: Page[Any], save: Callable[[int], Awaitable[None]]
    ) -> bool:
        """Deliver a page until it ends, a write fails or we stop.

        Returns whether no write failed. After a failure the page is read again, since
        a correction, a deletion or a replay may come while the sink is down.
        """
        self._backlog.read_ahead(page)
        saved, saved_at = page.start, self._reactor.seconds()
        more, failure, turn_began = True, None, saved_at
        while more:
            # A sink that finishes at once would otherwise keep the reactor to itself.
            if self._reactor.seconds() - turn_began >= TURN_SECONDS:
                await self._rest(sleep(self._reactor, 0))
                turn_began = self._reactor.seconds()
            if page and self.running:
                position = page.position
                try:
                    failure = await self._deliver_some(page)
                except Exception:
                    await save(position)  # The records before this one are safe.
                    raise
            more = bool(page and self.running and failure is None)
            due = not 0 <= self._reactor.seconds() - saved_at < POLL_SECONDS
            if page.position > saved and (due or not more):
                await save(page.position)
                saved, saved_at = page.position, self._reactor.seconds()
        if failure is not None:
            await self._back_off(failure)
        return failure is None

    async def _write(self, items: list[Any]) -> Exception | None:
        """Make one write of batches or of corrections, and return any error."""
        async with self._turn:
            return await self._write_in_turn(items)

    async def _write_in_turn(self, items: list[Any]) -> Exception | None:
        if isinstance(items[0], Correction) and self._correctable is not None:
            writing = attempt(self._correctable.correct, items)
        elif (bulk := IBulkSink(self.sink, None)) is not None:
            writing = attempt(bulk.write_many, items)
        else:
            writing = attempt(self.sink.write, items[0])
        try:
            await self._bounded(writing)
        except Exception as error:
            return error
        self.status.delivered += _count(items)
        self.status.last_delivered_at = self._reactor.seconds()
        self._note_warning()
        return None

    async def _deliver_some(self, page: Page[Any]) -> Exception | None:
        """Make one write, and return any error. What is still owed stays in `page`."""
        await self._leave_out_early_writes(page)
        if not page:
            return None
        if first_record(next(iter(page))).id == page.cursor.skip:
            (item,) = page.take(1, several=False)
            cause = self.status.last_error or "it was stuck"
            await self._keep_reject(item, f"skipped with `datalogd skip`: {cause}")
            await self._persist(ask_to_skip, self.name, None)
            return None
        several = page.correction is not None or IBulkSink.providedBy(self.sink)
        items = page.take(self._size, several=several)
        error = await self._write(items)
        if error is None:
            await self._taken(page, items)
            return None
        count = _count(items)
        if count == 1 and self._is_at_fault(items[0], error):
            await self._keep_reject(items[0], self._describe(error))
            return None
        has_evidence = (
            count == 1
            and isinstance(error, UnknownAnswer)
            and await self._probe(page, items[0], error.patience)
        )
        page.put_back(items)
        if has_evidence:
            return None
        if count > 1 and isinstance(error, RecordsRefused | UnknownAnswer):
            self._size = count // 2
            return None
        # Alerts that have waited together must stay together, to make one message.
        if not isinstance(error, RetryLater) and not self._tells_people:
            self._narrow(items, error)
        return error

    async def _leave_out_early_writes(self, page: Page[Any]) -> None:
        async with self._turn:  # One may be under way.
            early = self._written_early
            for item in page if early else ():
                for record in batch_of(item).records:
                    if record.id in early:
                        early[record.id] = record.position
            page.leave_out({each for each in early.values() if each is not None})

    async def _taken(self, page: Page[Any], items: list[Item]) -> None:
        self._size = min(2 * self._size, self._largest)
        self._evidence.delivered(map(batch_of, items))
        self.status.refusal = None
        self._recovered()
        if page.correction is not None:
            self._last_corrected = items[-1]
        await self._clear_rejects(page, items)

    async def _clear_rejects(self, page: Page[Any], items: list[Item]) -> None:
        if page.may_hold_rejects:
            records = [record for item in items for record in batch_of(item).records]
            corrected = page.correction is not None
            await self._persist(clear_taken, self.name, records, corrected)

    def _is_at_fault(self, item: Item, error: Exception) -> bool:
        if isinstance(error, UnknownAnswer):
            return self._evidence.is_at_fault(batch_of(item), self._reactor.seconds())
        return isinstance(error, RecordsRefused)

    def _narrow(self, items: list[Item], error: Exception) -> None:
        """Write fewer records after a failure, until it is known which one is stuck."""
        self._failures_in_a_row += 1
        if _count(items) == 1:
            self._size, self.status.stuck_on = 1, _identify(items[0])
        elif isinstance(error, TimeoutError):
            self._size = _count(items) // 2  # It may only be slow.
        elif self._failures_in_a_row >= FAILURES_BEFORE_SINGLES:
            self._size = 1

    async def _probe(self, page: Page[Any], failed: Item, patience: float) -> bool:
        """Write a few other records out of turn. Returns whether one went through."""
        evidence, now = self._evidence, self._reactor.seconds()
        if not evidence.calls_for_probes(batch_of(failed), now, patience):
            return False
        if await self._probe_among(page, page, failed):
            return True
        later = await self._backlog.records_beyond(page)
        if await self._probe_among(later, page, failed):
            return True
        # No record may come before a correction ends, but a correction may come again.
        earlier = self._last_corrected if page.correction is not None else None
        return await self._probe_among([earlier] if earlier else [], page, failed)

    async def _probe_among(
        self, others: Iterable[Item], page: Page[Any], failed: Item
    ) -> bool:
        for probe in self._evidence.choose_probes(others):
            if not self.running:
                break
            error = await self._write([probe])
            if error is None:
                self._evidence.probe_passed(batch_of(probe), batch_of(failed))
                position = first_record(probe).position or 0
                page.leave_out({position})
                await self._persist(add_probe, self.name, page.correction_id, position)
                await self._clear_rejects(page, [probe])
                return True
            if not isinstance(error, RecordsRefused | UnknownAnswer):
                raise error
            self._evidence.probe_failed(batch_of(probe))
        return False

    async def _offer(self, item: Item) -> bool:
        """Offer a refused record again, and say if it was taken. An outage raises."""
        if not self.running:
            raise CancelledError
        correctable = self._correctable if isinstance(item, Correction) else None
        error = await self._write([item if correctable else batch_of(item)])
        if isinstance(error, RecordsRefused | UnknownAnswer):
            return False
        if error is not None:
            raise error
        if correctable is not None:
            await self._bounded(attempt(lambda _: correctable.finish_corrections(), 0))
        self.status.refusal = None
        self._recovered()
        return True

    def _recovered(self) -> None:
        self._delay, self._failures_in_a_row = FIRST_RETRY_SECONDS, 0
        self.status.stuck_on = None
        if self.status.failing:
            self.status.failing = False
            self._log.recovered("sink {sink}: delivering again", sink=self.name)

    async def _keep_reject(self, item: Item, reason: str) -> None:
        await self._journal.keep_refused(reject_of(item, self.name, reason), item)
        self._delay, self._failures_in_a_row = FIRST_RETRY_SECONDS, 0
        self.status.stuck_on = None
        self.status.refused += 1
        self.status.refusal = reason
        self._log.warn(
            "sink {sink}: refused a record, which is kept as a reject: {reason}",
            sink=self.name,
            reason=reason,
        )

    def _note_warning(self) -> None:
        warning = None
        if (sink := IWarningSink(self.sink, None)) is not None:
            with suppress(Exception):  # A plugin's mistake here must not stop records.
                warning = (
                    self._describe(Exception(text)) if (text := sink.warning) else None
                )
        if warning and warning != self.status.warning:
            self._log.warn(
                "sink {sink}: {text}", key=warning, sink=self.name, text=warning
            )
        self.status.warning = warning

    async def _bounded(self, work: Deferred[None]) -> None:
        """Wait for a sink, but not for ever, even if it ignores being cancelled."""
        outcome: Deferred[None] = Deferred()

        def pass_on(result: Failure | None) -> None:
            if isinstance(result, Failure):
                result = Failure(_ordinary(result))
            if not outcome.called:
                outcome.callback(result)

        work.addBoth(pass_on)
        if not outcome.called:
            outcome.addTimeout(self._timeout, self._reactor, _timed_out)
        self._writing = outcome
        try:
            await outcome
        finally:
            work.cancel()

    async def _persist(self, work: Callable[..., None], *args: object) -> None:
        """Write to the journal, trying until that works or we are stopped."""
        while True:
            try:
                return await self._journal.transact(work, *args)
            except Exception as error:
                if not self.running:
                    return None
                await self._back_off(error)

    async def _back_off(self, error: Exception) -> None:
        if not self.running:
            return
        self._note(error)
        delay, self._delay = self._delay, min(2 * self._delay, LONGEST_RETRY_SECONDS)
        if isinstance(error, RetryLater):
            delay = max(delay, min(error.seconds, LONGEST_PAUSE_SECONDS))
        await self._rest(sleep(self._reactor, delay))

    async def _rest(self, until: Deferred[None]) -> None:
        """Wait, unless we are stopped."""
        self._resting = until.addErrback(lambda failure: None)
        if not self.running:
            until.cancel()
        await until

    def _note(self, error: BaseException) -> None:
        status = self.status
        status.failures += 1
        status.failing = True
        status.last_error = self._describe(error)
        status.last_error_at = self._reactor.seconds()
        self._log.warn(
            "sink {sink}: {error}; its records wait in the journal",
            sink=self.name,
            error=status.last_error,
        )

    def _describe(self, error: BaseException) -> str:
        text = str(error) or type(error).__name__
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return describe(Exception(text))


def _count(items: Iterable[Item]) -> int:
    return sum(len(batch_of(item).records) for item in items)


def _identify(item: Item) -> dict[str, Any]:
    stream, record = batch_of(item).stream, first_record(item)
    return {
        "id": record.id,
        "source": stream.source,
        "station": stream.station,
        "table": stream.table,
        "number": record.number,
        "time": format_time(record.time),
    }


def _timed_out(result: Any, seconds: float) -> Any:
    if isinstance(result, Failure) and result.check(CancelledError):
        raise TimeoutError(f"no answer within {seconds:g} s")
    return result


def _ordinary(failure: Failure) -> Exception:
    """A sink's error. One that looks like a bug, or ``SystemExit``, gains its place."""
    error = failure.value
    if isinstance(error, Exception) and not isinstance(error, _BUGS):
        return error
    place = "".join(
        f" in {file}, line {line}" for _, file, line, *_ in failure.frames[-1:]
    )
    return RuntimeError(f"{error!r}{place}")


def _hint(sink: IRecordSink, name: str) -> float | None:
    """A sink's own default for a setting, if it has a positive number by that name."""
    value = getattr(sink, name, None)
    return value if isinstance(value, int | float) and value >= 1 else None
