import contextlib

from twisted.trial.unittest import SynchronousTestCase

from datalogd.daemon.config import LARGEST_FILE, data_directory, load_config
from datalogd.options import ConfigError
from tests.support.processes import scratch

TEXT = 'data = "mätningar"\n[sources.a]\nunit = "°C"\n'


class ConfigTests(SynchronousTestCase):
    def setUp(self):
        self.directory = scratch(self).resolve()
        self.path = self.directory / "datalogd.toml"

    def load(self, data):
        self.path.write_bytes(data)
        return load_config(self.path)

    def test_files_as_windows_and_old_editors_save_them(self):
        for encoding in (
            "utf-8",
            "utf-8-sig",
            "utf-16",
            "utf-16-be",
            "utf-32",
            "cp1252",
        ):
            for ending in ("\n", "\r\n", "\r", "\r\r\n"):
                config = self.load(TEXT.replace("\n", ending).encode(encoding))
                self.assertEqual(config.data, self.directory / "mätningar")
                self.assertEqual(config.options["sources"], {"a": {"unit": "°C"}})

    def test_a_mistake_of_syntax_gets_its_line_and_a_hint_but_shows_no_secret(self):
        for line, hint in [
            ("password = “hunter2”", "curly quotes"),
            ('password =\u00a0"hunter2"', "invisible"),
            (r'password = "C:\hunter2"', "backslash twice"),
            ("password = hunter2", "needs quotes"),
        ]:
            error = self.assertRaises(ConfigError, self.load, f"\n{line}\n".encode())
            self.assertRegex(str(error), f"line 2.*{hint}")
            self.assertNotIn("hunter2", str(error))

    def test_a_table_that_is_given_twice_gets_a_hint(self):
        error = self.assertRaises(ConfigError, self.load, b"[sources.a]\n" * 2)
        self.assertRegex(str(error), "line 2.*to the earlier table")

    def test_files_that_are_no_configuration(self):
        for data, reason in [
            (b"#" * (LARGEST_FILE + 1), "over 16 MiB"),
            (b"a = " + b"[" * 100_000, "not valid TOML"),
            ('data = "ä"\n'.encode() + b"# \xb0C", "line 2 is in another encoding"),
            (b"```toml\n", "pasted"),
            (b"\xff\xfea", "save it as UTF-8"),
        ]:
            self.assertIn(reason, str(self.assertRaises(ConfigError, self.load, data)))

    def test_a_missing_file_points_to_init(self):
        error = self.assertRaises(ConfigError, load_config, self.path)
        self.assertIn("datalogd init", str(error))

    def test_the_defaults_are_on_loopback_until_there_is_a_file(self):
        with contextlib.chdir(self.directory):
            config = load_config()
            self.assertEqual(
                config.options["sources"]["sixnet"]["listen"],
                ["tcp:1594:interface=127.0.0.1", "udp:1594:interface=127.0.0.1"],
            )
            self.assertEqual(config.data, self.directory / "datalogd-data")
            self.path.write_text("")
            self.assertEqual(load_config().path, self.path)

    def test_the_data_directory_is_never_guessed(self):
        self.path.write_text("data = 3")
        self.assertRaises(ConfigError, data_directory, self.path, None)
        self.assertEqual(data_directory(self.path, self.directory), self.directory)
