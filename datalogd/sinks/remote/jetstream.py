"""One connection to NATS, over which messages are stored in a JetStream stream."""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error as NATSError
from nats.js.api import DiscardPolicy, RetentionPolicy, StorageType, StreamConfig
from nats.js.errors import APIError, NotFoundError

from datalogd.interfaces import RecordsRefused
from datalogd.options import Secret
from datalogd.sinks.remote.answers import parse_json
from datalogd.sinks.remote.broker import Message, check_size
from datalogd.sinks.remote.names import NameTemplate
from datalogd.sinks.remote.server_options import Address, ClientTLS, Login

MOST_IN_FLIGHT = 256
CONNECT_SECONDS = 5
SILENCE_SECONDS = 10.0
LONGEST_SUBJECT = 4000
"""A server allows 4,096 bytes for the subject, the reply inbox and two sizes."""

_RESEND_PAUSES = (0.0, 0.05, 0.2, 1.0)
_TOO_LARGE_FOR_THE_STREAM = 10054
_DUPLICATE_IN_PROCESS = 10158


@dataclass(frozen=True, kw_only=True)
class NATSSettings:
    """The options of a ``nats`` sink."""

    servers: tuple[Address, ...]
    tls: ClientTLS | None
    login: Login | None
    token: Secret | None
    subject: NameTemplate
    stream: str
    create_stream: bool
    replicas: int
    duplicate_window: float


class NATSConnection:
    """A `Connection` whose blocking methods run nats-py on a private asyncio loop."""

    def __init__(self, settings: NATSSettings, server: Address) -> None:
        self._settings = settings
        self._server = server
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._client = Client()
        self._replies = count()
        self._inbox = ""
        self._in_flight: dict[str, Message] = {}
        self._unconfirmed: list[Message] = []
        self._on_ack: Callable[[Message], None] = lambda message: None
        self._error: Exception | None = None
        self._client_error: Exception | None = None
        self._progress = asyncio.Event()

    def open(self, tls: ssl.SSLContext | None) -> None:
        """Connect and log in."""
        self._runner.run(self._open(tls))

    def ensure_stream(self) -> list[str]:
        """Create the stream if it is absent. Returns the risks in its settings."""
        if not self._settings.create_stream:
            return []
        return self._runner.run(self._ensure_stream())

    def keep_alive(self) -> bool:
        self._runner.run(asyncio.sleep(0.002))  # The client answers pings meanwhile.
        return self._client.is_connected and self._error is None

    def publish(
        self, messages: Sequence[Message], on_ack: Callable[[Message], None]
    ) -> None:
        self._on_ack = on_ack
        self._runner.run(self._publish(messages))

    def close(self) -> None:
        with self._runner, suppress(Exception):
            self._runner.run(asyncio.wait_for(self._client.close(), 1))

    async def _open(self, tls: ssl.SSLContext | None) -> None:
        login, token = self._settings.login, self._settings.token
        user, password = login.reveal() if login else (None, None)
        try:
            async with asyncio.timeout(4 * CONNECT_SECONDS):
                await self._client.connect(
                    str(self._server),
                    name="datalogd",
                    tls=tls,
                    user=user,
                    password=password,
                    token=token.reveal() if token else None,
                    error_cb=self._on_error,
                    closed_cb=self._on_closed,
                    allow_reconnect=False,
                    max_reconnect_attempts=1,  # Zero would mean for ever.
                    reconnect_time_wait=0,
                    connect_timeout=CONNECT_SECONDS,
                    flush_timeout=SILENCE_SECONDS,
                )
        except NATSError as error:
            raise self._client_error or error from None
        self._inbox = self._client.new_inbox()
        await self._client.subscribe(f"{self._inbox}.*", cb=self._on_reply)

    async def _ensure_stream(self) -> list[str]:
        settings = self._settings
        words = settings.subject.text.split(".")
        wanted = StreamConfig(
            name=settings.stream,
            subjects=[".".join("*" if "{" in word else word for word in words)],
            storage=StorageType.FILE,
            discard=DiscardPolicy.NEW,
            num_replicas=settings.replicas,
            duplicate_window=settings.duplicate_window,
        )
        manager = self._client.jsm(timeout=SILENCE_SECONDS)
        try:
            try:
                found = (await manager.stream_info(settings.stream)).config
            except NotFoundError:
                found = (await manager.add_stream(wanted)).config
        except NATSError as error:
            cause: object = self._client_error or error
            if isinstance(error, APIError):
                cause = error.description or "JetStream is not enabled"
            raise ConnectionError(
                f"it cannot provide the stream {settings.stream}: {cause}"
            ) from None
        shortcomings = {
            "is kept only in memory": found.storage == StorageType.MEMORY,
            "drops messages that no consumer awaits": (
                found.retention == RetentionPolicy.INTEREST
            ),
            f"has fewer than {settings.replicas} replicas": (
                (found.num_replicas or 1) < settings.replicas
            ),
            f"knows a duplicate for only {found.duplicate_window:g} s": (
                (found.duplicate_window or 0) < settings.duplicate_window
            ),
        }
        return [text for text, applies in shortcomings.items() if applies]

    async def _publish(self, messages: Sequence[Message]) -> None:
        for pause in _RESEND_PAUSES:
            await asyncio.sleep(pause)
            for message in messages:
                if len(self._in_flight) >= MOST_IN_FLIGHT:
                    await self._wait_for_replies(MOST_IN_FLIGHT // 2)
                reply = f"{self._inbox}.{next(self._replies):x}"
                self._in_flight[reply] = message
                await self._client.publish(
                    message.topic, message.payload, reply, self._headers(message)
                )
            await self._wait_for_replies(0)
            messages, self._unconfirmed = self._unconfirmed, []
            if not messages:
                return
        raise ConnectionError(
            f"{self._server} knows the id of a record that it has yet to store"
        )

    def _headers(self, message: Message) -> dict[str, str]:
        # A stream would drop a revision as a duplicate if it had the record's own id.
        id, revision = message.record.id or "", message.record.revision
        return {
            "Nats-Msg-Id": f"{id}.{revision}" if revision else id,
            "Nats-Expected-Stream": self._settings.stream,
        }

    def check(self, message: Message) -> None:
        """Refuse a message too large for the server, which would only hang up."""
        check_size("subject", len(message.topic.encode()), LONGEST_SUBJECT, "the limit")
        lines = (f"{key}: {text}\r\n" for key, text in self._headers(message).items())
        size = len(f"NATS/1.0\r\n{''.join(lines)}\r\n".encode()) + len(message.payload)
        check_size("message", size, self._client.max_payload, "max_payload")

    async def _wait_for_replies(self, remaining: int) -> None:
        while not self._error and len(self._in_flight) > remaining:
            self._progress.clear()
            try:
                async with asyncio.timeout(SILENCE_SECONDS):
                    await self._progress.wait()
            except TimeoutError:
                self._fail(f"gave no acknowledgement within {SILENCE_SECONDS:g} s")
        if self._error:
            raise self._error

    async def _on_reply(self, reply: Msg) -> None:
        message = self._in_flight.pop(reply.subject, None)
        if message is None:
            return
        self._progress.set()
        stream = self._settings.stream
        match parse_json(reply.data):
            case {"error": {"err_code": code}} if code == _DUPLICATE_IN_PROCESS:
                self._unconfirmed.append(message)
            case {"error": {"description": cause} as error}:
                self._fail(
                    f"did not store a message in {stream}: {cause}",
                    refused=error.get("err_code") == _TOO_LARGE_FOR_THE_STREAM,
                )
            case {"stream": name, "seq": int(sequence)} if name == stream:
                # Sequence 0 means that an earlier copy is still on its way to the
                # replicas. That copy may never arrive, so this one is sent again.
                if sequence:
                    self._on_ack(message)
                else:
                    self._unconfirmed.append(message)
            case _:
                self._fail(
                    f"has no stream {stream} that takes the subject {message.topic}, "
                    "or that stream has no leader"
                )

    async def _on_error(self, error: Exception) -> None:
        self._client_error = error
        if self._inbox:
            self._fail(f"failed: {error}")

    async def _on_closed(self) -> None:
        self._fail(f"closed the connection: {self._client.last_error}")

    def _fail(self, what: str, *, refused: bool = False) -> None:
        kind = RecordsRefused if refused else ConnectionError
        self._error = self._error or kind(f"{self._server} {what}")
        self._progress.set()
