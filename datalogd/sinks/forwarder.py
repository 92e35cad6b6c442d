"""Taking records from the journal to one sink."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any

from twisted.application.service import IService, Service
from twisted.internet.defer import (
    CancelledError,
    Deferred,
    fail,
    succeed,
)
from twisted.python.failure import Failure

from datalogd._util.deferreds import as_deferred, attempt, sleep, wait_for
from datalogd._util.logs import RateLimitedLog, describe
from datalogd.formats.jsonl import json_lines
from datalogd.interfaces import IBulkSink, ICorrectableSink, IRecordSink, RecordsRefused
from datalogd.journal import Journal
from datalogd.journal.cursors import (
    OwedCorrection,
    add_cursor,
    advance,
    advance_corrections,
)
from datalogd.options import ConfigError, Secret
from datalogd.records import Batch, Reject
from datalogd.sinks.backlog import Backlog, Page, batch_of
from datalogd.sinks.forwarding import Forwarding, SinkStatus

FIRST_RETRY_SECONDS = 0.25
LONGEST_RETRY_SECONDS = 10.0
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
        self._journal = journal
        self._reactor = journal.reactor
        self._secrets = [secret.reveal() for secret in secrets if secret.reveal()]
        self._log = RateLimitedLog("datalogd.sinks", self._reactor)
        self._largest = int(forwarding.batch_size or _hint(sink, "batch_size") or 2000)
        self._size = self._largest
        self._timeout = forwarding.timeout or _hint(sink, "write_timeout") or 60
        self._correctable = ICorrectableSink(sink, None)
        self._backlog = Backlog(
            journal,
            name,
            forwarding.selection,
            self._largest,
            self._correctable is not None,
        )
        self._service = IService(sink, None)
        self._sink_started = False
        self._must_stop_sink = False
        self._delay = FIRST_RETRY_SECONDS
        self._loop: Deferred[None] = succeed(None)
        self._resting: Deferred[Any] = succeed(None)
        self._writing: Deferred[Any] = succeed(None)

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
        while self.running:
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
        if page.stop > page.start:
            if not await self._deliver(
                page, partial(self._persist, advance, page.cursor)
            ):
                return
        elif self._journal.end == end:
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
                failure = await self._deliver_some(page)
            more = bool(page and self.running and failure is None)
            due = not 0 <= self._reactor.seconds() - saved_at < POLL_SECONDS
            if page.position > saved and (due or not more):
                await save(page.position)
                saved, saved_at = page.position, self._reactor.seconds()
        if failure is not None:
            await self._back_off(failure)
        return failure is None

    def _write(self, page: Page[Any], items: list[Any]) -> Deferred[None]:
        if page.correction is not None and self._correctable is not None:
            return attempt(self._correctable.correct, items)
        if (bulk := IBulkSink(self.sink, None)) is not None:
            return attempt(bulk.write_many, items)
        return attempt(self.sink.write, items[0])

    async def _deliver_some(self, page: Page[Any]) -> Exception | None:
        """Make one write, and return any error. What is still owed stays in `page`."""
        several = page.correction is not None or IBulkSink.providedBy(self.sink)
        items = page.take(self._size, several=several)
        count = sum(len(batch_of(item).records) for item in items)
        try:
            try:
                await self._bounded(self._write(page, items))
            except RecordsRefused as refusal:
                if count > 1:
                    self._size = count // 2
                    page.put_back(items)
                else:
                    await self._keep_reject(batch_of(items[0]), refusal)
                return None
        except Exception as error:
            if isinstance(error, TimeoutError):
                self._size = max(count // 2, 1)  # It may only be slow.
            page.put_back(items)
            return error
        self._size = min(2 * self._size, self._largest)
        self.status.delivered += count
        self.status.refusal = None
        self.status.last_delivered_at = self._reactor.seconds()
        self._recovered()
        return None

    def _recovered(self) -> None:
        self._delay = FIRST_RETRY_SECONDS
        if self.status.failing:
            self.status.failing = False
            self._log.recovered("sink {sink}: delivering again", sink=self.name)

    async def _keep_reject(self, batch: Batch, refusal: RecordsRefused) -> None:
        reason = self._describe(refusal)
        (line,) = json_lines(batch)
        await self._journal.reject(
            Reject(
                source=batch.stream.source,
                station=batch.stream.station,
                table=batch.stream.table,
                sink=self.name,
                reason=reason,
                data=line.encode(errors="backslashreplace"),
                acknowledged=True,
            )
        )
        self.status.refused += 1
        self.status.refusal = reason
        self._log.warn(
            "sink {sink}: refused a record, which is kept as a reject: {reason}",
            sink=self.name,
            reason=reason,
        )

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
