import contextlib
import json
import signal
import socket
from datetime import UTC, datetime, timedelta
from urllib.parse import unquote

from paho.mqtt.client import MQTT_ERR_PROTOCOL, Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.publish import single
from twisted.trial.unittest import SynchronousTestCase, TestCase

from datalogd.interfaces import RecordsRefused
from datalogd.sinks import mqtt
from datalogd.sinks.remote import broker, mqtt_connection
from datalogd.testing import SinkContract
from tests.sinks.remote import (
    NAMES,
    PASSWORD,
    START,
    BrokerTests,
    OptionTests,
    RemoteCase,
    corrected,
    one,
)
from tests.support.brokers import Mosquitto
from tests.support.processes import quick, wait_until


class MosquittoTests(BrokerTests, SinkContract, TestCase):
    module = mqtt
    secure_scheme = "mqtts"
    stores_once = False

    def setUp(self):
        self.server = Mosquitto(self).start().subscribe()

    def options(self):
        return {"url": self.server.url}

    def tls_config(self, certificate, key):
        return f"certfile {certificate}\nkeyfile {key}\n"

    def client_tls_config(self, *files):
        trust = f"cafile {self.authority.certificate}\nrequire_certificate true"
        return self.tls_config(*files) + trust

    def topics(self):
        return [topic for topic, _ in self.server.messages()]

    def deny_writing(self):
        acl = self.server.directory / "acl"
        acl.write_text("topic read #\n")
        self.server.restart(f"acl_file {acl}")

    async def test_topics(self):
        await self.write(self.started(), one(0, station="a/#", table="°C 1"))
        await self.write(self.started(topic="{protocol}/at-{station}"), one(1))
        self.assertEqual(
            self.topics(), ["datalogd/field/a%2F%23/%C2%B0C%201", "sixnet/at-12"]
        )

    async def test_any_name_is_one_level_and_can_be_read_back(self):
        batches = [one(0, station=name) for name in NAMES]
        await self.write(self.started(topic="{station}/x"), *batches)
        levels = [topic.split("/")[:-1] for topic in self.topics()]
        names = ["" if level == "%" else unquote(level) for (level,) in levels]
        self.assertEqual(names, NAMES)

    async def test_order_is_kept_through_a_narrow_window(self):
        self.server.restart("max_inflight_messages 2")
        await self.write(self.started(), *map(one, range(300)))
        self.assertEqual(self.numbers(), list(range(300)))

    async def test_version_3_1_1(self):
        await self.write(self.started(version="3.1.1"), *map(one, range(300)))
        self.assertEqual(self.numbers(), list(range(300)))

    async def test_a_wrong_password_is_retried(self):
        self.server.restart(self.server.password_file("me", "other"))
        sink = self.started(username="me", password=PASSWORD)
        await self.assert_retried(sink, "refused the connection: Not authorized")
        self.server.restart(self.server.password_file("me", PASSWORD))
        await self.write(sink, one(1))
        self.assertEqual(self.numbers(), [1])

    async def test_a_denied_topic_is_retried(self):
        self.deny_writing()
        sink = self.started()
        await self.assert_retried(sink, "did not take a message: Not authorized")
        self.server.restart()
        await self.write(sink, one(1))
        self.assertEqual(self.numbers(), [1])

    async def test_in_version_3_1_1_a_denied_topic_goes_unnoticed(self):
        """As the manual warns."""
        self.deny_writing()
        await self.write(self.started(version="3.1.1"), one(1))
        self.assertEqual(self.numbers(), [])

    async def test_a_broker_without_qos_1_is_sent_nothing(self):
        self.server.restart("max_qos 0")
        await self.assert_retried(self.started(), "does not offer QoS 1")

    async def test_the_packet_size_that_the_broker_announces_to_the_byte(self):
        self.server.restart("max_packet_size 1000")
        sink = self.started()
        # A fixed header of 3, a topic of 2 + 24, an id of 2, properties of 1, and
        # JSON of 192 around the text.
        fits, too_large = (one(1, {"a": "x" * size}) for size in (776, 777))
        await self.assert_refused(sink, "1001 bytes", one(0), too_large)
        await self.write(sink, fits)
        self.assertEqual(self.numbers(), [1])

    async def test_a_packet_size_that_is_configured(self):
        sink = self.started(version="3.1.1", max_packet_size="1kB")
        await self.assert_refused(sink, "is 1000", one(0, {"a": "x" * 1000}))

    async def test_a_payload_limit_that_the_broker_does_not_announce(self):
        self.server.restart("message_size_limit 1000")
        sink = self.started()
        await self.assert_refused(sink, "too large", one(0, {"a": "x" * 1000}))
        await self.write(sink, one(1))
        self.assertEqual(self.numbers(), [1])

    async def test_nothing_is_safe_without_a_puback_and_little_is_sent(self):
        sink = self.started()
        await self.write(sink, one(0))
        self.server.process.send_signal(signal.SIGSTOP)
        self.patch(mqtt_connection, "SILENCE_SECONDS", 0.2)
        await self.assert_retried(sink, "no answer", *map(one, range(1, 500)))
        self.server.process.send_signal(signal.SIGCONT)
        self.assertLessEqual(len(self.numbers()), 1 + 20)

    async def test_an_idle_connection_is_kept_alive(self):
        self.patch(mqtt_connection, "KEEPALIVE_SECONDS", 1)
        self.patch(broker, "KEEP_ALIVE_CHECK_SECONDS", 0.05)
        self.server.restart("log_type all")
        await self.write(self.started(client_id="north"), one(0))
        log = self.server.directory / "server.log"
        wait_until(lambda: "PINGREQ from north" in log.read_text(), "a ping")


class RetainTests(RemoteCase, TestCase):
    module = mqtt

    def setUp(self):
        self.server = Mosquitto(self).start()

    def options(self):
        return {"url": self.server.url, "topic": "{station}", "retain": True}

    def retained(self, key="number"):
        self.server.messages()
        return {topic: record.get(key) for topic, record in self.server.retained}

    async def test_nothing_is_retained_unless_asked(self):
        await self.write(self.started(retain=False), one(1))
        self.assertEqual(self.retained(), {})

    async def test_late_records_are_published_but_not_retained(self):
        self.server.subscribe()
        sink = self.started()
        await self.write(sink, *map(one, [1, 2, 5, 6, 3]))
        await self.write(sink, one(4))
        self.assertEqual(self.retained(), {"12": 6})
        self.assertEqual(self.numbers(), [1, 2, 5, 6, 3, 4])

    async def test_the_newest_stays_across_a_restart(self):
        stations = [f"s{index}" for index in range(100)]
        for version, number in [("5", 6), ("5", 4), ("3.1.1", 3)]:
            batches = [one(number, station=each) for each in stations]
            await self.write(self.started(version=version), *batches)
        await self.write(self.started(), one(7, station="s0"))
        self.assertEqual(self.retained(), dict.fromkeys(stations, 6) | {"s0": 7})

    async def test_a_wild_time_is_never_retained(self):
        sink = self.started()
        for year in (1970, 2099):
            time = datetime(year, 1, 1, tzinfo=UTC)
            await self.write(sink, one(1, time=time), one(1, time=time, station="13"))
            await self.write(sink, one(2))
        self.assertEqual(self.retained(), {"12": 2})

    async def test_a_retained_message_that_is_wild_or_no_record_is_replaced(self):
        wild = {"id": "a", "number": 9, "received": "2026-01-01T00:00:00Z"}
        payloads = [
            json.dumps(wild | {"time": time})
            for time in ("2099-01-01T00:00:00Z", "2026-01-06T00:00:00", "soon")
        ]
        payloads += [b"\xff", "[]"]
        for index, payload in enumerate(payloads):
            single(f"s{index}", payload, 1, True, "127.0.0.1", self.server.port)
        await self.write(self.started(), *(one(1, station=f"s{n}") for n in range(5)))
        self.assertEqual(list(self.retained().values()), [1] * 5)

    async def test_numbers_decide_when_the_clock_has_stopped(self):
        await self.write(self.started(), *(one(n, time=START) for n in [1, 6, 4]))
        self.assertEqual(self.retained(), {"12": 6})

    async def test_a_corrected_time_is_retained_although_it_is_earlier(self):
        await self.write(self.started(), one(1), one(2))
        sink, earlier = self.started(), START - timedelta(hours=8)
        for number in (1, 2, 1):
            time = earlier + timedelta(seconds=number)
            await self.correct(sink, corrected(one(number), time=time))
        self.assertEqual(self.retained("time"), {"12": "2026-01-05T01:30:02Z"})

    async def test_correcting_an_older_record_leaves_the_newest(self):
        await self.write(self.started(), one(1), one(2))
        await self.correct(self.started(), corrected(one(1), station="well"))
        self.assertEqual(self.retained(), {"12": 2, "well": 1})

    async def test_a_renamed_station_leaves_nothing_under_its_old_topic(self):
        await self.write(self.started(), one(1), one(2))
        renames = [corrected(one(number), station="well") for number in (1, 2)]
        for _ in range(2):
            await self.correct(self.started(), *renames)
        self.assertEqual(self.retained(), {"well": 2})

    async def test_a_broker_that_hangs_up_on_subscribers_still_gets_records(self):
        def subscribe(client, topic):  # Mosquitto hangs up on this malformed packet.
            client.socket().send(bytes.fromhex("82 00"))

        patch = self.patch(mqtt_connection._Client, "subscribe", subscribe)
        sink = self.started()
        for _ in range(mqtt.MOST_FAILED_READS):
            await self.assert_retried(sink, str(self.server.port))
        await self.write(sink, one(2), one(1))
        patch.restore()
        self.assertEqual(self.retained(), {"12": 2})
        self.assertIn("let the sink subscribe", sink.warning)


@quick
class PahoTests(SynchronousTestCase):
    """These fail if paho changes the private names that the sink has to use."""

    def read_mosquittos_refusal(self, client_class):
        """Have a client read a PUBACK with the reason "packet too large"."""
        client = client_class(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            client.connect(*listener.getsockname())
            with listener.accept()[0] as peer, client.socket() as own:
                peer.sendall(bytes.fromhex("40 03 0001 95"))
                own.settimeout(60)
                return client.loop_read()

    def test_the_subclass_sees_the_reason(self):
        self.assertRaises(
            RecordsRefused, self.read_mosquittos_refusal, mqtt_connection._Client
        )

    def test_the_subclass_is_still_needed(self):
        with contextlib.suppress(ValueError):  # paho 2.1 raises this.
            self.assertEqual(self.read_mosquittos_refusal(Client), MQTT_ERR_PROTOCOL)


@quick
class MQTTOptionTests(OptionTests, SynchronousTestCase):
    module = mqtt

    def options(self):
        return {"url": "mqtt://127.0.0.1"}

    def test_topics_that_cannot_be_published_to(self):
        for topic in ["a/#", "+/a", "$SYS/a", "", "a\0"]:
            self.assert_mistake("^topic: must not", topic=topic)

    def test_braces_that_hold_no_name(self):
        for topic in ["{", "{}", "{site}", "{table.upper}", "{table!r}", "{table:9}"]:
            self.assert_mistake("^topic: may have braces only in", topic=topic)

    def test_version(self):
        self.assert_mistake('^version: must be "5" or "3.1.1"', version=4)

    def test_a_key_needs_its_certificate(self):
        self.assert_mistake("^cert_file: is required", url="mqtts://a", key_file="k")
