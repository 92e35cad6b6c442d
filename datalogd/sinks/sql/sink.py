"""The sink that stores records as rows, in either database."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from zope.interface import implementer

from datalogd.interfaces import ICorrectableSink
from datalogd.records import Batch, Correction
from datalogd.sinks.sql.database import Database, TablesChanged
from datalogd.sinks.sql.tables import GroupKey, group_key
from datalogd.sinks.sql.writer import Writer
from datalogd.sinks.threaded import BlockingSink

MAX_TABLE_GROUPS = 100
"""The most in one transaction. Each takes several of PostgreSQL's limited locks."""

T = TypeVar("T")


@implementer(ICorrectableSink)
class SqlSink(BlockingSink):
    """Writes records to whichever database `connect` opens.

    If a user has changed the tables, it connects again and reads them afresh.
    """

    batch_size = 20_000
    """Large, since even a small commit rewrites one index page for each station."""

    def __init__(self, connect: Callable[[], Database]) -> None:
        self._connect = connect
        self._db: Database | None = None
        self._writer: Writer | None = None

    def write_many(self, batches: Sequence[Batch]) -> None:
        work = [([group_key(batch)], batch) for batch in batches if batch.records]
        for some in _transactions(work):
            self._run(Writer.write, some)

    def correct(self, corrections: Sequence[Correction]) -> None:
        work = [
            ([group_key(each.before), group_key(each.after)], each)
            for each in corrections
            if each.after.records
        ]
        for some in _transactions(work):
            self._run(Writer.correct, some)

    def close(self) -> None:
        db, self._db, self._writer = self._db, None, None
        if db is not None:
            db.close()

    def _run(self, method: Callable[[Writer, list[T]], None], items: list[T]) -> None:
        try:
            method(self._connected_writer(), items)
        except TablesChanged:
            self.close()
            method(self._connected_writer(), items)

    def _connected_writer(self) -> Writer:
        self._db = self._db or self._connect()
        self._writer = self._writer or Writer(self._db)
        return self._writer


def _transactions(work: Iterable[tuple[list[GroupKey], T]]) -> Iterator[list[T]]:
    """Divide items among transactions, given the table groups that each one touches.

    Items that touch the same groups stay together, and in order.
    """
    by_groups: dict[frozenset[GroupKey], list[T]] = {}
    for keys, item in work:
        by_groups.setdefault(frozenset(keys), []).append(item)
    locked: set[GroupKey] = set()
    transaction: list[T] = []
    for groups, items in by_groups.items():
        if len(locked | groups) > MAX_TABLE_GROUPS:
            yield transaction
            locked, transaction = set(), []
        locked |= groups
        transaction += items
    if transaction:
        yield transaction
