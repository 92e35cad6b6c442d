"""What the sinks for message brokers share."""

import re
from collections.abc import Sequence
from contextlib import suppress
from threading import Event, Lock, Thread
from typing import NamedTuple

from datalogd.formats.jsonl import json_lines
from datalogd.interfaces import RecordsRefused
from datalogd.records import Batch
from datalogd.sinks.remote.templates import EMPTY, Template, percent_encode
from datalogd.sinks.threaded import BlockingSink

TEND_SECONDS = 2.0

_UNSAFE = re.compile(r"[^\w-]")


def escape_level(name: str) -> str:
    """A name as one level of a topic or subject, and never a wildcard."""
    return percent_encode(name, _UNSAFE) or EMPTY


class Message(NamedTuple):
    """One record, ready to publish."""

    topic: str
    payload: bytes
    id: str


def check_size(what: str, size: int, limit: int, whose: str) -> None:
    """Refuse a record for which something would be too large."""
    if size > limit:
        raise RecordsRefused(f"its {what} has {size} bytes, but {whose} is {limit}")


class BrokerSink(BlockingSink):
    """Publishes each record as a message of JSON, over one lasting connection.

    A client library neither reconnects nor queues here: after any trouble the
    connection is dropped, and the records come from the journal again.

    Subclasses define the other four methods. No two of them run at once.
    """

    def __init__(self, topic: Template) -> None:
        self._topic = topic
        self._turn = Lock()
        self._closed = Event()

    def connect(self) -> None:
        """Make a new connection."""
        raise NotImplementedError

    def tend(self) -> bool:
        """Exchange any pings that are due. Returns whether there is a connection."""
        raise NotImplementedError

    def publish(self, messages: Sequence[Message]) -> None:
        """Return when the broker has acknowledged every message."""
        raise NotImplementedError

    def disconnect(self) -> None:
        """Drop whatever there is of a connection."""
        raise NotImplementedError

    def open(self) -> None:
        self._closed = Event()
        name = f"datalogd {type(self).__name__} pings"
        Thread(target=self._idle, args=(self._closed,), name=name, daemon=True).start()

    def write_many(self, batches: Sequence[Batch]) -> None:
        messages = []
        for batch in batches:
            topic = self._topic.fill(batch.stream)
            messages += [
                Message(topic, line.encode(errors="backslashreplace"), record.id or "")
                for record, line in zip(batch.records, json_lines(batch), strict=True)
            ]
        with self._turn:
            if not self.tend():  # To lose an idle connection is no failure.
                self.disconnect()
                self.connect()
            self.publish(messages)

    def close(self) -> None:
        self._closed.set()
        with self._turn:
            self.disconnect()

    def _idle(self, closed: Event) -> None:
        while not closed.wait(TEND_SECONDS):
            with self._turn, suppress(Exception):  # The next write will report it.
                self.tend()
