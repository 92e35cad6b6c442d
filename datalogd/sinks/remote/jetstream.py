"""One connection to NATS, over which messages are stored in a JetStream stream."""

import asyncio
import json
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error as NATSError
from nats.js.api import DiscardPolicy, RetentionPolicy, StorageType, StreamConfig
from nats.js.errors import APIError, NotFoundError

from datalogd.interfaces import RecordsRefused
from datalogd.options import Secret
from datalogd.sinks.remote.broker import Message, check_size
from datalogd.sinks.remote.settings import Address, ClientTLS, Login
from datalogd.sinks.remote.templates import Template

MOST_IN_FLIGHT = 256
CONNECT_SECONDS = 5
SILENCE_SECONDS = 10.0
LONGEST_SUBJECT = 4000
"""With an inbox and two sizes, this fits a server's ``max_control_line`` of 4096."""

_PAUSES = (0.0, 0.05, 0.2, 1.0)
_TOO_LARGE_FOR_THE_STREAM = 10054
_DUPLICATE_IN_PROCESS = 10158


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a ``nats`` sink."""

    servers: tuple[Address, ...]
    tls: ClientTLS | None
    login: Login | None
    token: Secret | None
    subject: Template
    stream: str
    create_stream: bool
    replicas: int
    duplicate_window: float


class Connection:
    """Serves until its first error. All methods run on one asyncio loop."""

    def __init__(self, settings: Settings, server: Address) -> None:
        self._settings = settings
        self._server = server
        self._client = Client()
        self._replies = count()
        self._inbox = ""
        self._in_flight: dict[str, Message] = {}
        self._unsettled: list[Message] = []
        self._trouble: Exception | None = None
        self._last_error: Exception | None = None
        self._news = asyncio.Event()

    async def open(self, tls: ssl.SSLContext | None) -> None:
        """Connect and log in."""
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
            raise self._last_error or error from None
        self._inbox = self._client.new_inbox()
        await self._client.subscribe(f"{self._inbox}.*", cb=self._on_reply)

    async def provide_stream(self) -> list[str]:
        """Create the stream if it is absent. Returns how it falls short, if it does."""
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
            cause: object = self._last_error or error
            if isinstance(error, APIError):
                cause = error.description or "JetStream is not enabled"
            raise ConnectionError(
                f"{self._server} cannot provide the stream {settings.stream}: {cause}"
            ) from None
        doubts = {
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
        return [doubt for doubt, holds in doubts.items() if holds]

    async def tend(self) -> bool:
        """Give the client a moment to read. Returns whether it is still of use."""
        await asyncio.sleep(0.002)
        return self._client.is_connected and self._trouble is None

    async def publish(self, messages: Sequence[Message]) -> None:
        """Return when the stream holds every message."""
        for message in messages:
            self._check(message)
        for pause in _PAUSES:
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
            messages, self._unsettled = self._unsettled, []
            if not messages:
                return
        raise ConnectionError(
            f"{self._server} knows the id of a record that it has yet to store"
        )

    async def close(self) -> None:
        """Disconnect, without waiting long for a server that is not reading."""
        async with asyncio.timeout(1):
            await self._client.close()

    def _headers(self, message: Message) -> dict[str, str]:
        return {
            "Nats-Msg-Id": message.id,
            "Nats-Expected-Stream": self._settings.stream,
        }

    def _check(self, message: Message) -> None:
        """A server hangs up on what is too large, and counts the headers."""
        check_size("subject", len(message.topic.encode()), LONGEST_SUBJECT, "the limit")
        lines = (f"{key}: {text}\r\n" for key, text in self._headers(message).items())
        size = len(f"NATS/1.0\r\n{''.join(lines)}\r\n".encode()) + len(message.payload)
        check_size("message", size, self._client.max_payload, "max_payload")

    async def _wait_for_replies(self, remaining: int) -> None:
        while not self._trouble and len(self._in_flight) > remaining:
            self._news.clear()
            try:
                async with asyncio.timeout(SILENCE_SECONDS):
                    await self._news.wait()
            except TimeoutError:
                self._fail(f"gave no acknowledgement within {SILENCE_SECONDS:g} s")
        if self._trouble:
            raise self._trouble

    async def _on_reply(self, reply: Msg) -> None:
        message = self._in_flight.pop(reply.subject, None)
        if message is None:
            return
        self._news.set()
        stream = self._settings.stream
        match _parsed(reply.data):
            case {"error": {"err_code": code}} if code == _DUPLICATE_IN_PROCESS:
                self._unsettled.append(message)
            case {"error": {"description": cause} as error}:
                self._fail(
                    f"did not store a message in {stream}: {cause}",
                    refused=error.get("err_code") == _TOO_LARGE_FOR_THE_STREAM,
                )
            case {"stream": name, "seq": int(sequence)} if name == stream:
                # Zero: an equal id is on its way to the replicas, and may not arrive.
                if not sequence:
                    self._unsettled.append(message)
            case _:
                self._fail(
                    f"has no stream {stream} that takes the subject {message.topic}, "
                    "or that stream has no leader"
                )

    async def _on_error(self, error: Exception) -> None:
        self._last_error = error
        if self._inbox:
            self._fail(f"failed: {error}")

    async def _on_closed(self) -> None:
        self._fail(f"closed the connection: {self._client.last_error}")

    def _fail(self, what: str, *, refused: bool = False) -> None:
        kind = RecordsRefused if refused else ConnectionError
        self._trouble = self._trouble or kind(f"{self._server} {what}")
        self._news.set()


def _parsed(data: bytes) -> Any:
    try:
        return json.loads(data)
    except ValueError:
        return None
