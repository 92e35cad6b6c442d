"""The base class of the MQTT and NATS sinks, which publish records as JSON."""

import re
from collections.abc import Sequence
from contextlib import suppress
from threading import Event, Lock, Thread
from typing import NamedTuple, Protocol

from datalogd.formats.jsonl import json_lines
from datalogd.interfaces import RecordsRefused
from datalogd.records import Batch
from datalogd.sinks.remote.names import EMPTY, NameTemplate, percent_encode
from datalogd.sinks.threaded import BlockingSink

KEEP_ALIVE_CHECK_SECONDS = 2.0

_UNSAFE = re.compile(r"[^\w-]")


def escape_level(name: str) -> str:
    """Escape a name so that it is one level of a topic, and never a wildcard."""
    return percent_encode(name, _UNSAFE) or EMPTY


class Message(NamedTuple):
    """One record, ready to publish."""

    topic: str
    payload: bytes
    id: str


def check_size(what: str, size: int, limit: int, label: str) -> None:
    """Refuse a record if `size`, that of its topic or message, exceeds `limit`."""
    if size > limit:
        raise RecordsRefused(f"its {what} has {size} bytes, but {label} is {limit}")


class Connection(Protocol):
    """One connection to a broker. It is used until its first error."""

    def keep_alive(self) -> bool:
        """Exchange any pings that are due. Returns whether it is still connected."""

    def publish(self, messages: Sequence[Message]) -> None:
        """Return when the broker has acknowledged every message."""

    def close(self) -> None:
        """Disconnect, without waiting long for a broker that is not reading."""


class BrokerSink(BlockingSink):
    """Publishes each record as a message of JSON, over one lasting connection.

    The client library is not allowed to reconnect or to queue messages. After any
    error the connection is dropped, and the records come from the journal again.

    A second thread keeps the connection alive between writes. A lock ensures that
    only one thread uses the connection at a time.
    """

    def __init__(self, topic: NameTemplate) -> None:
        self._topic = topic
        self._connection: Connection | None = None
        self._lock = Lock()
        self._closed = Event()

    def connect(self) -> Connection:
        """Make a new connection. Subclasses define this."""
        raise NotImplementedError

    def open(self) -> None:
        self._closed = Event()
        name = f"datalogd {type(self).__name__} pings"
        Thread(target=self._ping, args=(self._closed,), name=name, daemon=True).start()

    def write_many(self, batches: Sequence[Batch]) -> None:
        messages = []
        for batch in batches:
            topic = self._topic.fill(batch.stream)
            messages += [
                Message(topic, line.encode(errors="backslashreplace"), record.id or "")
                for record, line in zip(batch.records, json_lines(batch), strict=True)
            ]
        with self._lock:
            # A connection that was lost while idle is replaced without an error.
            if self._connection is None or not self._connection.keep_alive():
                self._disconnect()
                self._connection = self.connect()
            self._connection.publish(messages)

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            self._disconnect()

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _ping(self, closed: Event) -> None:
        while not closed.wait(KEEP_ALIVE_CHECK_SECONDS):
            with self._lock, suppress(Exception):  # The next write will report it.
                if self._connection is not None:
                    self._connection.keep_alive()
