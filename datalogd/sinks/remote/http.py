"""Posting text to one HTTP URL, and reading a bounded part of the response."""

from pathlib import Path
from typing import Any, NamedTuple, cast

from treq.client import HTTPClient
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.internet.protocol import Protocol
from twisted.internet.ssl import (
    Certificate,
    PrivateCertificate,
    optionsForClientTLS,
    trustRootFromCertificates,
)
from twisted.web.client import Agent, HTTPConnectionPool
from twisted.web.iweb import IPolicyForHTTPS
from zope.interface import implementer

from datalogd._util.logs import describe
from datalogd._util.threads import Worker
from datalogd.interfaces import IReactor
from datalogd.options import Secret
from datalogd.sinks.remote.server_options import Address, ClientTLS

LONGEST_RESPONSE = 16_384
CONNECT_SECONDS = 10
IDLE_SECONDS = 30


class Response(NamedTuple):
    """A response's status, and the first `LONGEST_RESPONSE` bytes of its body."""

    status: int
    text: str


class HTTPPoster:
    """Makes one request at a time, over a lasting connection."""

    def __init__(
        self,
        reactor: IReactor,
        worker: Worker,
        address: Address,
        target: str,
        tls: ClientTLS | None,
        authorization: Secret | None,
    ) -> None:
        self.address = address
        self._reactor = reactor
        self._worker = worker
        self._url = f"{address}{target}"
        self._tls = tls
        self._authorization = authorization
        self._pool = _QuietPool(reactor)
        self._pool.cachedConnectionTimeout = IDLE_SECONDS
        self._agent: Agent | None = None

    async def post(self, data: bytes) -> Response:
        """Post `data` and return the response, whatever its status.

        Redirections are not followed. Raises ``ConnectionError`` if no response comes.
        """
        agent = self._agent or await self._new_agent()
        self._agent = None  # If this request fails, the next reads the TLS files again.
        headers: dict[Any, Any] = {"Content-Type": "text/plain; charset=utf-8"}
        if self._authorization:
            headers["Authorization"] = self._authorization.reveal()
        try:
            response = await HTTPClient(agent).post(
                self._url,
                data=data,
                headers=headers,
                allow_redirects=False,
                unbuffered=True,
            )
        except Exception as error:
            cause = _cause(error)
            if isinstance(cause, CancelledError):
                raise cause from None
            reason = describe(cause)
            raise ConnectionError(f"no answer from {self.address}: {reason}") from None
        reader = _BodyReader()
        response.deliverBody(reader)
        text = (await reader.finished).decode(errors="replace")
        self._agent = agent
        return Response(response.code, text)

    def close(self) -> Deferred[None]:
        """Drop the connection, if it is idle."""
        return cast(Deferred[None], self._pool.closeCachedConnections())

    async def _new_agent(self) -> Agent:
        options: dict[str, Any] = {"pool": self._pool}
        if self._tls:
            policy = await self._worker.call(_TLSPolicy, self._tls, self.address.host)
            options["contextFactory"] = policy
        return Agent(self._reactor, connectTimeout=CONNECT_SECONDS, **options)


def _cause(error: BaseException) -> BaseException:
    """Unwrap the real error, which Twisted's client puts in a list of failures."""
    while reasons := getattr(error, "reasons", None):
        error = reasons[0].value
    return error


class _QuietPool(HTTPConnectionPool):
    """A pool that does not log two lines for each attempt to connect."""

    def getConnection(self, key: object, endpoint: Any) -> Any:
        return super().getConnection(key, _QuietEndpoint(endpoint))


@implementer(IStreamClientEndpoint)
class _QuietEndpoint:
    """Wraps an endpoint, to turn off the logging of the factories that use it."""

    def __init__(self, endpoint: Any) -> None:
        self._endpoint = endpoint

    def connect(self, factory: Any) -> Any:
        factory.noisy = False
        return self._endpoint.connect(factory)


@implementer(IPolicyForHTTPS)
class _TLSPolicy:
    """TLS settings for one host. The constructor reads files, so it blocks."""

    def __init__(self, tls: ClientTLS, host: str) -> None:
        tls.context()  # Called only because its errors name the file at fault.
        options: dict[str, Any] = {}
        if tls.ca_file:
            options["trustRoot"] = trustRootFromCertificates(_certificates(tls.ca_file))
        if tls.cert_file:
            own, *chain = _certificates(tls.cert_file)
            key = (tls.key_file or tls.cert_file).read_bytes()
            options["clientCertificate"] = PrivateCertificate.loadPEM(
                own.dumpPEM() + key
            )
            options["extraCertificateOptions"] = {
                "extraCertChain": [each.original for each in chain]
            }
        self._creator = optionsForClientTLS(host, **options)

    def creatorForNetloc(self, hostname: bytes, port: int) -> Any:
        return self._creator


def _certificates(path: Path) -> list[Certificate]:
    start = b"-----BEGIN CERTIFICATE-----"
    _, *pems = path.read_bytes().split(start)
    return [Certificate.loadPEM(start + pem) for pem in pems]


class _BodyReader(Protocol):
    """Keeps the start of a body, and hangs up on one that is too long."""

    def __init__(self) -> None:
        self.finished: Deferred[bytes] = Deferred(lambda _: self._hang_up())
        self._body = b""
        self._is_wanted = True

    def dataReceived(self, data: bytes) -> None:
        self._body += data[: LONGEST_RESPONSE - len(self._body)]
        if len(self._body) == LONGEST_RESPONSE and self._is_wanted:
            self._hang_up()
            self.finished.callback(self._body)

    def connectionLost(self, reason: object = None) -> None:
        if self._is_wanted:
            self.finished.callback(self._body)

    def _hang_up(self) -> None:
        self._is_wanted = False
        transport: Any = self.transport
        transport.stopProducing()
