"""Private instances of Mosquitto, NATS and InfluxDB, on loopback.

Each can be stopped and started again with its data, and ends with its test.
"""

import asyncio
import getpass
import json
import socket
import subprocess
from contextlib import closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlencode

import nats
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.processes import (
    free_port,
    require_program,
    scratch,
    spawn,
    wait_until,
)

HOST = "127.0.0.1"


class _Server:
    program = scheme = config_flag = None

    def __init__(self, case):
        self._case = case
        self._path = require_program(self.program)
        self.directory = scratch(case)
        self.port = free_port()
        self.url = f"{self.scheme}://{HOST}:{self.port}"

    def start(self, extra=""):
        """Start with some `extra` configuration, and wait until clients are served."""
        config, log = self.directory / "server.conf", self.directory / "server.log"
        lines = self._config(extra).splitlines()
        config.write_text("".join(f"{line.strip()}\n" for line in lines))
        with log.open("wb") as output:
            self.process = spawn(
                self._case,
                [self._path, self.config_flag, config],
                cwd=self.directory,
                stdout=output,
                stderr=output,
            )

        def ready():
            if self.process.poll() is not None:
                raise AssertionError(f"{self.program} exited:\n{log.read_text()}")
            with socket.socket() as probe:
                return probe.connect_ex((HOST, self.port)) == 0

        wait_until(ready, f"{self.program} to start")
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self, extra=""):
        self.stop()
        self.start(extra)


class Mosquitto(_Server):
    """A broker that keeps every message for one subscriber, once `subscribe` has run.

    That subscriber has a listener of its own, which extra settings do not touch.
    """

    program, scheme, config_flag = "mosquitto", "mqtt", "-c"

    def __init__(self, case):
        super().__init__(case)
        self._reader_port = free_port()
        self._received = []

    def _config(self, extra):
        return f"""
            per_listener_settings true
            user {getpass.getuser()}
            persistence true
            persistence_location {self.directory}/
            max_queued_messages 0
            set_tcp_nodelay true
            listener {self._reader_port} {HOST}
            allow_anonymous true
            listener {self.port} {HOST}
            {"" if "password_file" in extra else "allow_anonymous true"}
            {extra}
        """

    def password_file(self, username, password):
        """The setting that admits only this user."""
        path = self.directory / "passwords"
        program = require_program("mosquitto_passwd")
        subprocess.run([program, "-b", "-c", path, username, password], check=True)
        return f"password_file {path}"

    def subscribe(self):
        self.messages()
        return self

    def messages(self):
        """The topic and JSON of each message that has been published, in order."""
        client = Client(CallbackAPIVersion.VERSION2, "reader", clean_session=False)
        self.retained = []
        ends = []

        def on_message(client, userdata, message):
            if message.topic == "end":
                ends.append(message)
            else:
                kept = self.retained if message.retain else self._received
                kept.append((message.topic, json.loads(message.payload)))

        def ended():
            while not ends:
                count = len(self._received)
                self._case.assertEqual(client.loop(0.2), 0)
                if len(self._received) == count:
                    break
            return ends

        client.on_message = on_message
        client.connect(HOST, self._reader_port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe("#", qos=1)
        client.publish("end", qos=1)  # It joins the queue behind all the others.
        wait_until(ended, "the subscriber's queue to empty", 600)
        client.disconnect()
        return list(self._received)

    def records(self):
        return [record for _, record in self.messages()]


class NATS(_Server):
    """A server with JetStream. `client` holds what its readers need to connect."""

    program, scheme, config_flag = "nats-server", "nats", "-c"

    def __init__(self, case):
        super().__init__(case)
        self.name = f"node{self.port}"
        self.client = {}
        self._cluster = ""

    @classmethod
    def cluster(cls, case):
        """Three servers that have chosen a leader."""
        nodes = {free_port(): cls(case) for _ in range(3)}
        routes = json.dumps([f"nats://{HOST}:{port}" for port in nodes])
        for port, node in nodes.items():
            node._cluster = (
                f'cluster {{ name: test, listen: "{HOST}:{port}", routes: {routes} }}'
            )
            node.start()
        wait_until(lambda: "limits" in node.api("INFO"), "a leader of the cluster")
        return list(nodes.values())

    def _config(self, extra):
        return f"""
            server_name: {self.name}
            listen: "{HOST}:{self.port}"
            jetstream {{ store_dir: "{self.directory}" }}
            {self._cluster}
            {extra}
        """

    def with_client(self, work):
        async def run():
            client = await nats.connect(self.url, allow_reconnect=False, **self.client)
            try:
                return await work(client)
            finally:
                await client.close()

        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            return runner.run(run())

    def api(self, verb, **request):
        """JetStream's answer; empty if there is none, as in an election."""

        async def ask(client):
            data = json.dumps(request).encode() if request else b""
            try:
                return json.loads(
                    (await client.request(f"$JS.API.{verb}", data, 3)).data
                )
            except nats.errors.Error:
                return {}

        return self.with_client(ask)

    def info(self, stream="DATALOGD"):
        """What the stream's leader says of it."""

        def answered():
            info = self.api(f"STREAM.INFO.{stream}")
            return (
                "state" in info
                and info.get("cluster", {"leader": 1}).get("leader")
                and info
            )

        return wait_until(answered, f"the stream {stream}")

    def messages(self, stream="DATALOGD"):
        """Every message in a stream, in order."""
        count = self.info(stream)["state"]["messages"]

        async def subscribe(client):
            # A cluster may give the consumer to a node that is down, so try again.
            for _ in range(30):
                subscription = await client.subscribe(client.new_inbox())
                config = {"deliver_subject": subscription.subject, "ack_policy": "none"}
                # Without flow control, the server would drop a slow reader.
                config |= {"flow_control": True, "idle_heartbeat": 10**9}
                data = json.dumps({"stream_name": stream, "config": config}).encode()
                with suppress(nats.errors.Error):
                    reply = await client.request(
                        f"$JS.API.CONSUMER.CREATE.{stream}", data, 2
                    )
                    if "error" not in json.loads(reply.data):
                        return subscription
                await subscription.unsubscribe()
                await asyncio.sleep(0.5)
            raise AssertionError(f"cannot read the stream {stream}")

        async def read(client):
            subscription, found = await subscribe(client), []
            async with asyncio.timeout(300):
                while len(found) < count:
                    message = await subscription.next_msg(None)
                    if message.data:
                        found.append(message)
                    elif message.reply:
                        await message.respond(b"")
            return found

        return self.with_client(read)

    def records(self):
        return [json.loads(message.data) for message in self.messages()]


class InfluxDB(_Server):
    """Extra settings go in the section ``[http]``, or in ``[data]``."""

    program, scheme, config_flag = "influxd", "http", "-config"
    DATABASE = "field data"

    def _config(self, extra):
        http, _, data = extra.partition("[data]")
        return f"""
            reporting-disabled = true
            reporting-enabled = false  # Debian's name for it.
            bind-address = "{HOST}:{free_port()}"
            [meta]
            dir = "{self.directory}/meta"
            [data]
            dir = "{self.directory}/data"
            wal-dir = "{self.directory}/wal"
            {data}
            [monitor]
            store-enabled = false
            [ifql]
            enabled = false
            [http]
            bind-address = "{HOST}:{self.port}"
            log-enabled = false
            {http}
        """

    def create_database(self, clauses=""):
        self.query(f'CREATE DATABASE "{self.DATABASE}" {clauses}')
        return self

    def query(self, statement):
        """The rows of a result, without their nulls. Times are in nanoseconds."""
        query = urlencode({"db": self.DATABASE, "q": statement, "epoch": "ns"})
        with closing(HTTPConnection(HOST, self.port, timeout=120)) as connection:
            connection.request("POST", f"/query?{query}")
            (result,) = json.load(connection.getresponse())["results"]
        self._case.assertNotIn("error", result)
        return [
            {"measurement": series.get("name")}
            | {
                column: value
                for column, value in zip(series["columns"], row, strict=True)
                if value is not None
            }
            for series in result.get("series", [])
            for row in series["values"]
        ]

    def records(self):
        return self.query("SELECT * FROM /.*/")
