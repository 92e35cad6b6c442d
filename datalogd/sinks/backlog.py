"""Reading what the journal owes a sink."""

from collections import deque
from collections.abc import Iterable, Iterator

from twisted.internet.defer import Deferred

from datalogd._util.timestamps import from_micros
from datalogd.journal import Journal, JournalReader, Selection
from datalogd.journal.cursors import Cursor
from datalogd.journal.decoding import to_batches
from datalogd.journal.reader import PAGE_RECORDS
from datalogd.records import Batch


class Page:
    """The records that a sink is owed from its cursor up to `stop`."""

    def __init__(self, cursor: Cursor, batches: Iterable[Batch], stop: int) -> None:
        self.cursor = cursor
        self.stop = stop
        self._batches = deque(batches)

    def __bool__(self) -> bool:
        return bool(self._batches)

    @property
    def position(self) -> int:
        """Of the first record that is left, or `stop`."""
        return (self._batches[0].records[0].position or 0) if self else self.stop

    def take(self, size: int, *, several: bool) -> list[Batch]:
        """Remove up to `size` records from the front, in one batch or several."""
        taken: list[Batch] = []
        while self and size and (several or not taken):
            batch = self._batches.popleft()
            if len(batch.records) > size:
                self._batches.appendleft(Batch(batch.stream, batch.records[size:]))
                batch = Batch(batch.stream, batch.records[:size])
            taken.append(batch)
            size -= len(batch.records)
        return taken

    def put_back(self, batches: list[Batch]) -> None:
        """Undo `take`."""
        self._batches.extendleft(reversed(batches))


class Backlog:
    """Reads one sink's pages, each from where the journal has its cursor."""

    def __init__(
        self, journal: Journal, sink: str, selection: Selection, records: int
    ) -> None:
        self._journal = journal
        self._sink = sink
        self._selection = selection
        self._records = max(records, PAGE_RECORDS)
        self._ahead: Page | None = None

    def next_page(self) -> Deferred[Page]:
        """The page at the cursor. At the journal's end, it stops where it starts."""
        return self._journal.read(self._read_next, self._journal.end)

    def read_ahead(self, page: Page) -> None:
        """Begin on the page after this one, while the sink is waiting for a disk."""
        if self._journal.end - page.stop >= self._records:
            cursor = page.cursor._replace(position=page.stop)
            reading = self._journal.read(self._read_ahead, cursor, self._journal.end)
            reading.addErrback(lambda failure: None)  # `next_page` will meet it again.

    # The rest runs in the journal's reading thread, one call at a time.

    def _read_ahead(self, reader: JournalReader, cursor: Cursor, end: int) -> None:
        self._ahead = self._read(reader, cursor, end)

    def _read_next(self, reader: JournalReader, end: int) -> Page:
        ahead, self._ahead = self._ahead, None
        cursor = reader.cursors().get(self._sink)
        if cursor is None:
            raise LookupError("its cursor was removed; restart to begin it afresh")
        if ahead is not None and ahead.cursor == cursor:
            return ahead
        return self._read(reader, cursor, end)

    def _read(self, reader: JournalReader, cursor: Cursor, end: int) -> Page:
        if cursor.position >= end:
            return Page(cursor, (), cursor.position)
        start = max(cursor.position, reader.positions().start)
        chunks, stop = reader.page(self._selection, start, end, self._records)
        batches: Iterable[Batch] = to_batches(chunks)
        if chunks and chunks[0].position < max(start, cursor.replay_until):
            batches = _still_owed(batches, cursor)
        return Page(cursor, batches, stop)


def _still_owed(batches: Iterable[Batch], cursor: Cursor) -> Iterator[Batch]:
    """Leave out what is before the cursor, or before the time of a replay."""
    since = None if cursor.replay_since is None else from_micros(cursor.replay_since)
    for batch in batches:
        records = [
            record
            for record in batch.records
            if (position := record.position or 0) >= cursor.position
            and (
                since is None or position >= cursor.replay_until or record.time >= since
            )
        ]
        if records:
            yield Batch(batch.stream, records)
