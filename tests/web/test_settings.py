import tomllib

from twisted.trial.unittest import SynchronousTestCase

from datalogd.options import Options
from datalogd.status.configured import Configured
from datalogd.web.settings import Settings


def read(text):
    options = Options(tomllib.loads(text))
    Configured.from_config(options)
    return Settings.from_config(options), options.problems()


class SettingsTests(SynchronousTestCase):
    def test_the_default_is_loopback(self):
        for text in ("", "[web]"):
            settings, problems = read(text)
            self.assertEqual(settings.listen, "tcp:8594:interface=127.0.0.1")
            self.assertEqual((settings.access.max_connections, problems), (200, []))

    def test_it_can_be_turned_off(self):
        for text in ("web = false", "web.listen = false"):
            self.assertIsNone(read(text)[0].listen)

    def test_local_endpoints_need_no_password(self):
        for listen in (
            r"tcp6:1:interface=\:\:1",
            "tcp:1:interface=localhost",
            "unix:s",
        ):
            self.assertEqual(read(f"web = '{listen}'")[1], [])

    def test_others_need_a_password_or_the_waiver(self):
        for listen in ("tcp:1", "tcp6:1", "tcp:1:interface=0.0.0.0", "ssl:1"):
            (problem,) = read(f"web = '{listen}'")[1]
            self.assertRegex(problem, "^web: .* is open to other machines.*password")
            for line in ("password = 'x'", "no_password = true"):
                self.assertEqual(read(f"[web]\nlisten = '{listen}'\n{line}")[1], [])

    def test_mistakes(self):
        for text, expected in [
            ("web = true", "web: must be an endpoint"),
            ("web = 8594", "web: must be an endpoint"),
            ("web = 'udp:1:interface=127.0.0.1'", "web: must be an endpoint"),
            ("web.listen = 'tcp:1'", "web.listen: tcp:1 is open"),
            ("web.pasword = 'x'", 'web.pasword: unknown key; did you mean "password"'),
            ("web.password = ''", "web.password: must not be empty"),
            ("web = {password = 'x', no_password = true}", "web.no_password: cannot"),
            ("web.hosts = 'http://a.example'", "web.hosts: 'http://a.example' is not"),
            ("web.streams = [{}]", "web.streams[0].stale_after: is required"),
            (
                "web.streams = [{stale_after = 1, station = 1}]",
                "web.streams[0].station",
            ),
        ]:
            (problem,) = read(text)[1]
            self.assertIn(expected, problem)

    def test_rules_for_some_streams_come_before_the_one_for_all(self):
        web = {
            "stale_after": "2h",
            "streams": [{"stations": [7], "stale_after": False}],
        }
        settings = Configured.from_config(Options({"web": web}))
        self.assertEqual(
            [(rule.selection.stations, rule.seconds) for rule in settings.stale_rules],
            [(("7",), None), (None, 7200)],
        )
