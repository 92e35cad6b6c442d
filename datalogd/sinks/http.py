"""The ``http`` sink: records posted to a URL, as a JSON array."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from zope.interface import implementer

from datalogd._util.packing import with_ids
from datalogd._util.threads import Worker
from datalogd.formats.jsonl import json_lines
from datalogd.interfaces import (
    IBulkSink,
    ICorrectableSink,
    IReactor,
    IRecordSink,
    RecordsRefused,
    RetryLater,
    UnknownAnswer,
)
from datalogd.options import Options, Secret
from datalogd.records import Batch, Correction
from datalogd.sinks.remote.http import HTTPClient, Response, authorization
from datalogd.sinks.remote.server_options import ClientTLS
from datalogd.sinks.remote.webhook import Webhook, as_webhook

LARGEST_BODY = 1_000_000
LONGEST_REASON = 200

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_FRAMING_HEADERS = ("connection", "content-length", "transfer-encoding")


def build_sink(reactor: IReactor, options: Mapping[str, Any]) -> IRecordSink:
    """Make the sink from its table in the configuration."""
    table = Options.of(options)
    url = _url(table)
    tls = ClientTLS.from_config(table, url is None or url.address.secure)
    headers = _headers(table.table("headers"))
    login = authorization(table, "Bearer")
    if login and "authorization" in map(str.lower, headers):
        table.complain("headers", "Authorization clashes with token or username")
    table.check()
    assert url is not None
    path, _, query = url.target.partition("?")
    hidden = [Secret(path), Secret(query), *table.secrets()]
    worker = Worker(reactor, "datalogd HTTPSink")
    client = HTTPClient(
        reactor, worker, url.address, url.target, tls, headers | login, hidden
    )
    return HTTPSink(reactor, worker, client)


def _url(table: Options) -> Webhook | None:
    if "url_file" not in table and "url_env" not in table:
        return table.parsed("url", as_webhook)
    try:
        secret = table.secret("url")
        return as_webhook(secret.reveal()) if secret else None
    except ValueError as error:
        table.complain("url", str(error))
        return None


def _headers(table: Options) -> dict[str, Secret]:
    """Read ``headers``. ``NAME_file`` and ``NAME_env`` give a value from elsewhere."""
    headers = {}
    for key, written in table.items():
        table.allow(key)
        name = re.sub(r"_(file|env)$", "", key)
        # A secret is hidden in every error, which would garble them for a value of "1".
        is_plain = name == key and isinstance(written, str)
        value = Secret(written) if is_plain else table.secret(name)
        if not _HEADER_NAME.fullmatch(name):
            table.complain(key, "is not a name that a header can have")
        elif name.lower() in _FRAMING_HEADERS:
            table.complain(key, "is set by datalogd itself")
        elif value and not re.fullmatch(r"[ -~]*", value.reveal()):
            table.complain(key, "must be one line of printable ASCII")
        elif value:
            headers[name] = value
    return headers


@implementer(IBulkSink, ICorrectableSink)
class HTTPSink(Service):
    """Posts records in order. They are safe when the server answers 2xx."""

    correction_effect = (
        "Each corrected record is posted again with the same id and a higher "
        "revision; it is up to the receiver to replace the old one."
    )

    def __init__(self, reactor: IReactor, worker: Worker, client: HTTPClient) -> None:
        self._reactor = reactor
        self._worker = worker
        self._client = client
        self._limit = LARGEST_BODY

    def write(self, batch: Batch) -> Deferred[None]:
        return self.write_many([batch])

    def write_many(self, batches: Sequence[Batch]) -> Deferred[None]:
        return Deferred.fromCoroutine(self._write(batches))

    def correct(self, corrections: Sequence[Correction]) -> Deferred[None]:
        return self.write_many([correction.after for correction in corrections])

    def finish_corrections(self) -> None:
        """Nothing is put off."""

    def stopService(self) -> Deferred[None]:
        super().stopService()
        self._worker.stop()
        return self._client.close()

    async def _write(self, batches: Sequence[Batch]) -> None:
        now = datetime.fromtimestamp(self._reactor.seconds(), UTC)
        unsent = await self._worker.call(_encoded, batches, now)
        while unsent:
            count = _count_that_fits(unsent, self._limit)
            body = b"[%b]" % b",".join(unsent[:count])
            response = await self._client.post(body, "application/json")
            if response.is_success:
                del unsent[:count]
            elif response.status == 413 and count > 1 and response.retry_after is None:
                self._limit = len(body) // 2
            else:
                raise self._error(response)

    def _error(self, response: Response) -> Exception:
        """The exception that tells the forwarder what to do about a failed request.

        A 400 or a 422 may be about one record, or about every request that we make.
        """
        reason = " ".join(response.text.split())[:LONGEST_REASON] or "no reason given"
        if 300 <= response.status < 400:
            reason = "a redirection, which is not followed; correct `url`"
        message = f"{self._client.address} answered {response.status}: {reason}"
        if response.retry_after is not None:
            return RetryLater(message, response.retry_after)
        if response.status == 413:
            return RecordsRefused(message)
        if response.is_outage:
            return ConnectionError(message)
        return UnknownAnswer(message)


def _encoded(batches: Sequence[Batch], now: datetime) -> list[bytes]:
    return [
        line.encode(errors="backslashreplace")
        for batch in batches
        for line in json_lines(with_ids(batch, now))
    ]


def _count_that_fits(records: Sequence[bytes], limit: int) -> int:
    """How many records, from the first on, make an array of `limit` bytes at most.

    A record that is larger than that goes alone.
    """
    size = len(b"[")
    for count, record in enumerate(records):
        size += len(record) + len(b",")
        if size > limit:
            return max(count, 1)
    return len(records)
