"""How the ``postgres`` sink reaches its server."""

import os
import re
import ssl
from dataclasses import dataclass, field
from ipaddress import ip_address

from psycopg import ProgrammingError
from psycopg.conninfo import conninfo_to_dict

from datalogd.options import Options

_DEFAULTS = {
    "application_name": "datalogd",
    "target_session_attrs": "read-write",
    "connect_timeout": "10",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "4",
    "tcp_user_timeout": "30000",
}
_FILE_KEYS = {"ca_file": "sslrootcert", "cert_file": "sslcert", "key_file": "sslkey"}
_FILES = ("passfile", "sslcrl", *_FILE_KEYS.values())
_UNREADABLE = (
    "must be like postgresql://user@host:5432/database, with only the parameters "
    "that libpq knows; percent-encode any @, / or % in a name or password"
)


@dataclass(frozen=True)
class Conninfo:
    """Parameters for libpq, which may hold a password."""

    _parameters: dict[str, str] = field(repr=False)

    @classmethod
    def from_config(cls, table: Options) -> "Conninfo":
        """Read ``url``, ``password`` and the files for TLS."""
        url, password = table.secret("url"), table.secret("password")
        files = {key: path for key in _FILE_KEYS if (path := table.path(key, None))}
        given = _parse(url.reveal()) if url else {}
        if given is None:
            table.complain("url", _UNREADABLE)
        elif not table.keys() & {"url", "url_file", "url_env"}:
            table.complain("url", "is required")
        parameters = _DEFAULTS | (given or {}) | {"client_encoding": "UTF8"}
        if parameters.get("sslrootcert") == "system":
            del parameters["sslrootcert"]
            parameters.setdefault("sslmode", "verify-full")
        for key in parameters.keys() & _FILES:
            parameters[key] = str(table.directory / parameters[key])
        if password:
            parameters["password"] = password.reveal()
        parameters |= {_FILE_KEYS[key]: str(path) for key, path in files.items()}
        plain = _is_local(parameters) and not parameters.keys() & _FILE_KEYS.values()
        mode = parameters.setdefault("sslmode", "disable" if plain else "verify-full")
        if mode not in ("verify-full", "disable"):
            table.complain(
                "url",
                "sslmode must be verify-full, which checks the server's name (give "
                "ca_file for a private authority), or disable, for no TLS",
            )
        for key in files if mode == "disable" else ():
            table.complain(key, "has no use with sslmode=disable")
        return cls(parameters)

    def parameters(self) -> dict[str, str]:
        """The keyword arguments for ``psycopg.connect``."""
        if self._parameters["sslmode"] == "disable":
            return self._parameters
        # The OpenSSL within psycopg's wheel may not find the system's authorities.
        authorities = ssl.get_default_verify_paths().cafile or "system"
        return {"sslrootcert": authorities} | self._parameters


def _parse(url: str) -> dict[str, str] | None:
    """The parameters in a URL, or ``None``. libpq's error could quote a password."""
    try:
        given = {key: str(value) for key, value in conninfo_to_dict(url).items()}
    except (ProgrammingError, UnicodeError):
        return None
    # A stray @ or / puts part of the password where error messages would show it.
    if re.match(r"postgres(ql)?://[^?]*?[@/][^?]*@", url) or "\0" in url:
        return None
    return given if re.fullmatch(r"[0-9,]*", given.get("port", "")) else None


def _is_local(parameters: dict[str, str]) -> bool:
    def setting(key: str) -> str:
        return parameters.get(key) or os.environ.get(f"PG{key.upper()}", "")

    hosts = f"{setting('host')},{setting('hostaddr')}".split(",")
    return not setting("service") and all(map(_is_local_host, hosts))


def _is_local_host(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host in ("", "localhost") or host.startswith(("/", "@"))
