"""The ``mqtt`` sink: a message for each record, at QoS 1."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from paho.mqtt.client import Client, error_string
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from datalogd.interfaces import IReactor, IRecordSink, RecordsRefused
from datalogd.options import Options, as_string
from datalogd.sinks.remote.broker import BrokerSink, Message, check_size, escape_level
from datalogd.sinks.remote.names import NameTemplate
from datalogd.sinks.remote.server_options import (
    Address,
    ClientTLS,
    Login,
    Scheme,
    as_address,
)
from datalogd.sinks.threaded import ThreadedSink

MOST_IN_FLIGHT = 100
SILENCE_SECONDS = 30.0
KEEPALIVE_SECONDS = 60
LARGEST_PACKET = 268_435_455
LONGEST_TOPIC = 65_535

_SCHEMES = {"mqtt": Scheme(1883, secure=False), "mqtts": Scheme(8883, secure=True)}
_VERSIONS = {"5": MQTTProtocolVersion.MQTTv5, "3.1.1": MQTTProtocolVersion.MQTTv311}
_DEFAULT_TOPIC = "datalogd/{source}/{station}/{table}"
_FAULTS_OF_A_RECORD = {0x95, 0x99}  # Packet too large; payload format invalid.


@dataclass(frozen=True, kw_only=True)
class MQTTSettings:
    """The options of an ``mqtt`` sink."""

    address: Address
    tls: ClientTLS | None
    login: Login | None
    topic: NameTemplate
    version: MQTTProtocolVersion
    client_id: str
    retain: bool
    max_packet_size: int


def build_sink(reactor: IReactor, options: Mapping[str, Any]) -> IRecordSink:
    """Make the sink from its table in the configuration."""
    table = Options.of(options)
    address = table.parsed("url", lambda value: as_address(value, _SCHEMES))
    settings = MQTTSettings(
        address=address,
        tls=ClientTLS.from_config(table, address is None or address.secure),
        login=Login.from_config(table),
        topic=table.parsed("topic", _as_topic, _as_topic(_DEFAULT_TOPIC)),
        version=table.parsed("version", _as_version, _VERSIONS["5"]),
        # Every broker must take an id of up to 23 letters and digits.
        client_id=table.string("client_id", f"datalogd{secrets.token_hex(7)}"),
        retain=table.boolean("retain", False),
        max_packet_size=table.size("max_packet_size", LARGEST_PACKET),
    )
    table.check()
    return ThreadedSink(reactor, MQTTSink(settings))


def _as_topic(value: object) -> NameTemplate:
    text = as_string(value)
    if "+" in text or "#" in text or text.startswith("$"):
        raise ValueError("must not hold the wildcards + and #, or begin with $")
    return NameTemplate(text, escape_level)


def _as_version(value: object) -> MQTTProtocolVersion:
    if str(value) not in _VERSIONS:
        raise ValueError('must be "5" or "3.1.1"')
    return _VERSIONS[str(value)]


class MQTTSink(BrokerSink):
    """Publishes at QoS 1. A record is safe when its PUBACK reports success."""

    def __init__(self, settings: MQTTSettings) -> None:
        super().__init__(settings.topic)
        self._settings = settings

    def connect(self) -> "_Connection":
        connection = _Connection(self._settings)
        try:
            connection.open()
        except Exception:
            connection.close()
            raise
        return connection


class _Client(Client):
    """paho's client, taught how Mosquitto enforces its ``message_size_limit``.

    Mosquitto answers with the reason "packet too large" in a PUBACK, where MQTT does
    not allow that reason. paho hangs up without showing the reason to any callback,
    so the record would be tried for ever. This class is the only code that uses
    paho's private names, and ``PahoTests`` fails if paho changes them.
    """

    def _handle_pubackcomp(self, cmd: Any) -> MQTTErrorCode:
        if self._in_packet["packet"][2:3] == b"\x95":
            raise RecordsRefused("its payload is too large for the broker")
        return super()._handle_pubackcomp(cmd)


class _Connection:
    """One clean session. The calling thread runs paho's loop, and so its callbacks."""

    def __init__(self, settings: MQTTSettings) -> None:
        self._settings = settings
        self._is_v5 = settings.version == MQTTProtocolVersion.MQTTv5
        self._accepted = False
        self._window = MOST_IN_FLIGHT
        self._largest = min(settings.max_packet_size, LARGEST_PACKET)
        self._in_flight = 0
        self._error: Exception | None = None
        self._client = client = _Client(
            CallbackAPIVersion.VERSION2,
            settings.client_id,
            protocol=settings.version,
            reconnect_on_failure=False,
        )
        client.connect_timeout = 10
        client.max_inflight_messages = client.max_queued_messages = MOST_IN_FLIGHT
        client.on_connect = self._on_connect
        client.on_publish = self._on_publish
        client.on_disconnect = self._on_disconnect

    def open(self) -> None:
        settings, client = self._settings, self._client
        if settings.login:
            client.username_pw_set(*settings.login.reveal())
        if settings.tls:
            client.tls_set_context(settings.tls.context())
        address = settings.address
        try:
            client.connect(address.host, address.port, KEEPALIVE_SECONDS)
        except OSError as error:
            raise ConnectionError(f"cannot connect to {address}: {error}") from None
        self._wait_until(lambda: self._accepted)

    def keep_alive(self) -> bool:
        self._step(0)
        return self._error is None

    def publish(self, messages: Sequence[Message]) -> None:
        # Check all before sending any, so that a refusal causes no repeats.
        for message in messages:
            self._check(message)
        for topic, payload, _ in messages:
            self._wait_until(lambda: self._in_flight < self._window)
            self._in_flight += 1
            self._client.publish(topic, payload, qos=1, retain=self._settings.retain)
        self._wait_until(lambda: not self._in_flight)

    def close(self) -> None:
        client = self._client
        client.on_connect = client.on_publish = client.on_disconnect = None
        client.disconnect()
        if socket := client.socket():  # Still open if the broker is not reading.
            socket.close()

    def _check(self, message: Message) -> None:
        topic_size = len(message.topic.encode())
        check_size("topic", topic_size, LONGEST_TOPIC, "MQTT's limit")
        # A PUBLISH holds the topic's length, the topic, a packet id, in MQTT 5 a byte
        # for "no properties", and the payload. Before those come a byte for the type
        # of packet and their total length, at 7 bits to a byte.
        length = 2 + topic_size + 2 + (1 if self._is_v5 else 0) + len(message.payload)
        size = 1 + (length.bit_length() + 6) // 7 + length
        check_size("packet", size, self._largest, "the maximum packet size")

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        """Run paho until `condition` holds. Raises if the broker fails or is silent."""
        in_flight, heard = self._in_flight, time.monotonic()
        while not self._error and not condition():
            self._step(min(1.0, SILENCE_SECONDS))
            if self._in_flight < in_flight:
                in_flight, heard = self._in_flight, time.monotonic()
            elif time.monotonic() - heard > SILENCE_SECONDS:
                self._fail(f"gave no answer within {SILENCE_SECONDS:g} s")
        if self._error:
            raise self._error

    def _step(self, seconds: float) -> None:
        """Let paho read and write once, waiting at most `seconds` for the broker."""
        if self._error:
            return
        try:
            code = self._client.loop(seconds)
        except RecordsRefused as refusal:
            self._error = self._error or refusal
        except Exception as error:
            self._fail(f"sent a packet that is not understood: {error}")
        else:
            if code != MQTTErrorCode.MQTT_ERR_SUCCESS:
                hint = "" if self._accepted else " Check TLS and the version of MQTT."
                self._fail(f"is disconnected: {error_string(code)}{hint}")

    def _on_connect(
        self,
        client: Client,
        userdata: object,
        flags: object,
        reason: ReasonCode,
        limits: Properties | None,
    ) -> None:
        if reason.is_failure:
            self._fail(f"refused the connection: {reason}")
        elif getattr(limits, "MaximumQoS", 1) < 1:
            self._fail("does not offer QoS 1, so it would acknowledge nothing")
        else:
            self._accepted = True
            self._window = min(self._window, getattr(limits, "ReceiveMaximum", 65_535))
            self._largest = min(
                self._largest, getattr(limits, "MaximumPacketSize", LARGEST_PACKET)
            )

    def _on_publish(
        self, client: Client, userdata: object, id: int, reason: ReasonCode, _: object
    ) -> None:
        if reason.is_failure:
            self._fail(f"did not take a message: {reason}", reason)
        else:
            self._in_flight -= 1

    def _on_disconnect(
        self, client: Client, userdata: object, flags: Any, reason: Any, _: object
    ) -> None:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            self._fail(f"closed the connection: {reason}", reason)

    def _fail(self, what: str, reason: ReasonCode | None = None) -> None:
        """End the use of this connection. The first cause is the one to report."""
        refused = reason is not None and reason.value in _FAULTS_OF_A_RECORD
        kind = RecordsRefused if refused else ConnectionError
        self._error = self._error or kind(f"{self._settings.address} {what}")
