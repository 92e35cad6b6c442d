"""From the endpoint strings that people write to Twisted's endpoints."""

import re
from pathlib import Path
from typing import Any

from twisted.internet.endpoints import (
    clientFromString,
    quoteStringArgument,
    serverFromString,
)
from twisted.internet.interfaces import IStreamClientEndpoint, IStreamServerEndpoint

from datalogd.logs import describe

BACKLOG = 4096
"""Twisted's 50 would turn most of a fleet away after an outage."""
CONNECT_SECONDS = 5

_PART = re.compile(r"(?:\\.|[^\\:])*", re.DOTALL)
_PATH_SETTINGS = {
    *("path", "address", "privateKey", "certKey", "extraCertChain", "dhParameters"),
    *("certificate", "trustRoots", "caCertsDir"),
}


def server_endpoint(
    reactor: Any, description: str, directory: Path = Path()
) -> IStreamServerEndpoint:
    """Parse a string to listen on, or raise a ``ValueError`` that says why not.

    Relative paths in it start at `directory`.
    """
    kind, parts = _split(description, directory, ("unix", "tls"))
    if kind in ("tcp", "tcp6", "ssl", "udp"):
        _check_port(parts, 0, f"{kind}:1594 or {kind}:1594:interface=127.0.0.1")
    if kind in ("tcp", "tcp6", "ssl"):
        parts = _with_default(parts, "backlog", BACKLOG)
    endpoint: IStreamServerEndpoint = _parse(serverFromString, reactor, kind, parts)
    return endpoint


def client_endpoint(
    reactor: Any, description: str, directory: Path = Path()
) -> IStreamClientEndpoint:
    """Parse a string to connect to, under the rules of `server_endpoint`."""
    kind, parts = _split(description, directory, ("unix", "serial"))
    if kind in ("tcp", "ssl", "tls", "udp"):
        named_host = any(part.startswith("host=") for part in parts)
        _check_port(parts, 0 if named_host else 1, f"{kind}:HOST:1594")
    if kind in ("tcp", "ssl", "tls"):
        parts = _with_default(parts, "timeout", CONNECT_SECONDS)
    if kind == "ssl" and not any(part.startswith("hostname=") for part in parts):
        raise ValueError("ssl: would not check the server's name; use tls:HOST:PORT")
    endpoint: IStreamClientEndpoint = _parse(clientFromString, reactor, kind, parts)
    return endpoint


def _parse(parser: Any, reactor: Any, kind: str, parts: list[str]) -> Any:
    try:
        return parser(reactor, ":".join([kind, *parts]))
    except TypeError as error:
        unknown = re.search(r"unexpected keyword argument ('\w+')", str(error))
        reason = f"has no setting {unknown[1]}" if unknown else "has the wrong parts"
        raise ValueError(f"this {kind}: endpoint {reason}") from error
    except Exception as error:
        raise ValueError(describe(error)) from error


def _split(
    description: str, directory: Path, path_kinds: tuple[str, ...]
) -> tuple[str, list[str]]:
    """The kind of endpoint and its other parts, still escaped, with paths resolved."""
    parts, position = [], 0
    while position <= len(description) and (part := _PART.match(description, position)):
        parts.append(part[0])
        position = part.end() + 1
    kind, *parts = parts
    if not parts:
        raise ValueError(
            f"{description!r} is not an endpoint; those begin with tcp:, udp:, "
            "serial:, tls: or unix:"
        )
    base = quoteStringArgument(f"{directory}/") if directory != Path() else ""
    for index, text in enumerate(parts):
        name, equals, value = text.partition("=")
        if equals and name in _PATH_SETTINGS and not value.startswith("/"):
            parts[index] = f"{name}={base}{value}"
        elif not (equals or index) and kind in path_kinds and text[:1] not in "/":
            parts[index] = base + text
    return kind, parts


def _check_port(parts: list[str], index: int, example: str) -> None:
    named = [part[5:] for part in parts if part.startswith("port=")]
    ports = named or [part for part in parts if "=" not in part][index:]
    if not ports or not ports[0].isdecimal() or int(ports[0]) > 65535:
        raise ValueError(f"needs a port number up to 65535, as in {example}")


def _with_default(parts: list[str], name: str, value: int) -> list[str]:
    given = any(part.startswith(f"{name}=") for part in parts)
    return parts if given else [*parts, f"{name}={value}"]
