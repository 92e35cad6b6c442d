"""The base class of the MQTT and NATS sinks, which publish records as JSON."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from threading import Event, Lock, Thread
from typing import Generic, NamedTuple, Protocol, TypeVar

from zope.interface import implementer

from datalogd.formats.jsonl import json_lines
from datalogd.interfaces import ICorrectableSink, IWarningSink, RecordsRefused
from datalogd.records import Batch, Correction, Record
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
    record: Record
    old_topic: str | None = None
    """For a correction, the topic that the record had before."""
    retain: bool = False
    """Whether an MQTT broker is to keep this for new subscribers."""


def check_size(what: str, size: int, limit: int, label: str) -> None:
    """Refuse a record if `size`, that of its topic or message, exceeds `limit`."""
    if size > limit:
        raise RecordsRefused(f"its {what} has {size} bytes, but {label} is {limit}")


class Connection(Protocol):
    """One connection to a broker. It is used until its first error."""

    def keep_alive(self) -> bool:
        """Exchange any pings that are due. Returns whether it is still connected."""

    def check(self, message: Message) -> None:
        """Raise `RecordsRefused` if the message is known to be too large."""

    def publish(
        self, messages: Sequence[Message], on_ack: Callable[[Message], None]
    ) -> None:
        """Return when the broker has acknowledged every message.

        `on_ack` is called with each message that is acknowledged, even if others fail.
        """

    def close(self) -> None:
        """Disconnect, without waiting long for a broker that is not reading."""


C = TypeVar("C", bound=Connection)


@implementer(ICorrectableSink, IWarningSink)
class BrokerSink(BlockingSink, Generic[C]):
    """Publishes each record as a message of JSON, over one lasting connection.

    The client library is not allowed to reconnect or to queue messages. After any
    error the connection is dropped, and the records come from the journal again.

    A second thread keeps the connection alive between writes. A lock ensures that
    only one thread uses the connection at a time.
    """

    def __init__(self, topic: NameTemplate) -> None:
        self._topic = topic
        self._connection: C | None = None
        self._lock = Lock()
        self._closed = Event()

    def connect(self) -> C:
        """Make a new connection. Subclasses define this."""
        raise NotImplementedError

    def prepare(self, connection: C, messages: list[Message]) -> list[Message]:
        """Let a subclass change the messages that are about to be published."""
        return messages

    def acknowledged(self, message: Message) -> None:
        """Called when the broker has acknowledged a message."""

    def open(self) -> None:
        self._closed = Event()
        name = f"datalogd {type(self).__name__} pings"
        Thread(target=self._ping, args=(self._closed,), name=name, daemon=True).start()

    def write_many(self, batches: Sequence[Batch]) -> None:
        self._publish([each for batch in batches for each in self._messages(batch)])

    def correct(self, corrections: Sequence[Correction]) -> None:
        messages: list[Message] = []
        for before, after in corrections:
            messages += self._messages(after, self._topic.fill(before.stream))
        self._publish(messages)

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            self._disconnect()

    def _messages(
        self, batch: Batch, old_topic: str | None = None
    ) -> Iterator[Message]:
        topic = self._topic.fill(batch.stream)
        for record, line in zip(batch.records, json_lines(batch), strict=True):
            yield Message(
                topic, line.encode(errors="backslashreplace"), record, old_topic
            )

    def _publish(self, messages: list[Message]) -> None:
        with self._lock:
            # A connection that was lost while idle is replaced without an error.
            if self._connection is None or not self._connection.keep_alive():
                self._disconnect()
                self._connection = self.connect()
            # All are checked before any is sent, so that a refusal causes no repeats.
            for message in messages:
                self._connection.check(message)
            messages = self.prepare(self._connection, messages)
            self._connection.publish(messages, self.acknowledged)

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _ping(self, closed: Event) -> None:
        while not closed.wait(KEEP_ALIVE_CHECK_SECONDS):
            with self._lock, suppress(Exception):  # The next write will report it.
                if self._connection is not None:
                    self._connection.keep_alive()
