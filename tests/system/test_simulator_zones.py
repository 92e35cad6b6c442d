"""``simulate --timezone``: a source with the same zone gets the true times."""

import subprocess
import time
from datetime import datetime

from twisted.trial.unittest import SynchronousTestCase

from tests.support.processes import DATALOGD, Daemon, free_port, spawn

ZONE = "Asia/Kathmandu"


class ZoneTests(SynchronousTestCase):
    def test_every_simulator(self):
        config, commands = "", []
        for name in ("sixnet", "ldep", "net0", "log4"):
            port = free_port()
            config += f"""
                [sources.{name}]
                protocol = "{name}"
                listen = "tcp:{port}:interface=127.0.0.1"
                timezone = "{ZONE}"
            """
            flags = f"--connect tcp:127.0.0.1:{port} --count 3 --timezone {ZONE}"
            if name == "net0":
                config += 'messages.0.fields = [{name = "at", type = "date"}]'
                flags += " --field at:date"
            commands.append([*DATALOGD, "simulate", name, *flags.split()])
        daemon = Daemon(self, config).start()
        running = [spawn(self, each, stderr=subprocess.DEVNULL) for each in commands]
        self.assertEqual([each.wait(60) for each in running], [0] * 4)
        daemon.stop()
        records = daemon.list("export")
        self.assertEqual(len({each["source"] for each in records}), 4)
        for each in records:
            moment = datetime.fromisoformat(each["values"].get("at", each["time"]))
            self.assertLess(abs(moment.timestamp() - time.time()), 300, each)
