import os

from twisted.trial.unittest import SynchronousTestCase

from datalogd.options import ConfigError, Options
from tests.support.processes import scratch


class OptionsTests(SynchronousTestCase):
    def problems(self, options):
        return list(self.assertRaises(ConfigError, options.check).problems)

    def test_values(self):
        for getter, given, expected in [
            ("duration", 1.5, 1.5),
            ("duration", "250ms", 0.25),
            ("duration", "30 d", 2_592_000),
            ("size", "1.5kB", 1500),
            ("size", "2GiB", 2**31),
            ("strings", 12, ("12",)),
            ("strings", ["a", 1], ("a", "1")),
            ("number", -2, -2),
        ]:
            options = Options({"key": given})
            self.assertEqual(getattr(options, getter)("key"), expected)
            options.check()

    def test_wrong_values(self):
        for getter, values in {
            "duration": [0, -1, True, "soon", "5 years", float("nan"), float("inf")],
            "size": ["0B", "5 floppies"],
            "integer": [True, 1.0, "1", -1],
            "number": ["1", True, float("inf"), 10**400],
            "boolean": ["true", 1],
            "string": [1, ["a"]],
            "strings": [[1.5], {"a": 1}],
            "path": ["", "C:\temp"],
        }.items():
            for value in values:
                options = Options({"key": value})
                getattr(options, getter)("key")
                (problem,) = self.problems(options)
                self.assertRegex(problem, "^key: must be .*, not ")

    def test_every_mistake_is_reported_with_its_path(self):
        options = Options(
            {
                "tables": {"a b": {"colour": "red", "rows": [{"size": "x"}, 3]}},
                "flat": 1,
            },
            where="top",
        )
        options.string("name")
        options.table("flat")
        table = options.tables("tables")["a b"]
        table.string("color", None)
        for row in table.array("rows"):
            row.integer("size", 0)
        self.assertEqual(
            self.problems(options),
            [
                "top.name: is required",
                "top.flat: must be a table",
                'top.tables."a b".colour: unknown key; did you mean "color"?',
                'top.tables."a b".rows[0].size: must be a whole number of 0 or more, '
                'not "x"',
                'top.tables."a b".rows[1]: must be a table',
            ],
        )

    def test_paths_start_at_the_configuration(self):
        directory = scratch(self)
        options = Options({"in": {"a": "x/y", "b": "/z"}}, directory=directory).table(
            "in"
        )
        self.assertEqual(
            [str(options.path(key)) for key in "ab"], [f"{directory}/x/y", "/z"]
        )

    def test_a_secret_comes_three_ways_and_never_shows(self):
        directory = scratch(self)
        (directory / "pw").write_bytes(b"\xef\xbb\xbfhunter2\r\n")
        self.patch(os, "environ", {"PW": "hunter2"})
        for table in ({"pw": "hunter2"}, {"pw_file": "pw"}, {"pw_env": "PW"}):
            options = Options(table, directory=directory)
            secret = options.secret("pw")
            self.assertEqual((secret.reveal(), f"{secret}"), ("hunter2", "***"))
            self.assertEqual(options.secrets(), [secret])

    def test_mistakes_about_a_secret_do_not_show_it(self):
        for table, words in [
            ({"pw": 123456}, "must be text"),
            ({"pw": "123456", "pw_env": "PATH"}, "give only one"),
            ({"pw_env": "DATALOGD_UNSET"}, "is not set"),
            ({"pw_file": "/no/such/file"}, "cannot read /no/such/file"),
            ({"pw_file": "postgres://u:123456@host/db"}, "cannot read that file"),
            ({"pw_file": "host=db.example password=123456"}, "cannot read that file"),
            ({"pw_file": "123456"}, "cannot read that file"),
            ({"pw_env": "mqtt://u:123456@host"}, "is not set"),
            ({"pw_env": "hunter123456"}, "is not set"),
            ({"pw_env": 123456}, "must be text"),
        ]:
            options = Options(table)
            options.secret("pw")
            (problem,) = self.problems(options)
            self.assertIn(words, problem)
            self.assertNotIn("123456", problem)
