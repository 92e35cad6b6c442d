"""The options of the ``postgres`` sink, its secrets, and TLS."""

import os
from pathlib import Path

from twisted.internet import reactor
from twisted.trial.unittest import SynchronousTestCase, TestCase

from datalogd.options import ConfigError, Options
from tests.sinks.sql import batch
from tests.support.certificates import Authority
from tests.support.postgres import PASSWORD, Postgres, require_psycopg
from tests.support.processes import quick, scratch

CERTIFICATES_ONLY = b"""
host all admin 127.0.0.1/32 trust
hostssl all collector 127.0.0.1/32 scram-sha-256 clientcert=verify-full
"""


def build_sink(options):
    require_psycopg()
    from datalogd.sinks import postgres

    return postgres.build_sink(reactor, options)


@quick
class OptionTests(SynchronousTestCase):
    """Nothing here connects."""

    def setUp(self):
        self.patch(os, "environ", {})

    def conninfo(self, directory=Path("/etc/site"), **options):
        require_psycopg()
        from datalogd.sinks.sql.conninfo import Conninfo

        table = Options(options, directory=directory)
        conninfo = Conninfo.from_config(table)
        table.check()
        return conninfo

    def mode(self, url, **options):
        return self.conninfo(url=url, **options).parameters()["sslmode"]

    def problem(self, **options):
        return str(self.assertRaises(ConfigError, build_sink, options))

    def test_tls_is_verified_unless_the_server_is_on_this_machine(self):
        for host in ["", "localhost", "127.0.0.1", "[::1]", "%2Frun%2Fpostgresql"]:
            self.assertEqual(self.mode(f"postgresql://{host}/db"), "disable")
        for url in [
            "postgresql://db.example.org/db",
            "postgresql://localhost,192.0.2.1/db",
            "host=localhost hostaddr=192.0.2.1",
            "host=localhost sslrootcert=system",
            "service=loggers",
        ]:
            self.assertEqual(self.mode(url), "verify-full")
        self.assertEqual(self.mode("host=localhost", ca_file="ca.pem"), "verify-full")
        self.assertEqual(self.mode("host=db.example.org sslmode=disable"), "disable")
        os.environ["PGHOST"] = "db.example.org"
        self.assertEqual(self.mode("dbname=db"), "verify-full")

    def test_tls_that_does_not_check_the_name_is_a_mistake(self):
        for mode in ["allow", "prefer", "require", "verify-ca"]:
            self.assertIn("must be verify-full", self.problem(url=f"sslmode={mode}"))

    def test_time_outs_are_set_and_can_be_changed(self):
        parameters = self.conninfo(url="connect_timeout=3").parameters()
        self.assertEqual(parameters["connect_timeout"], "3")
        self.assertEqual(parameters["tcp_user_timeout"], "30000")

    def test_files_are_found_from_the_configuration(self):
        parameters = self.conninfo(url="sslkey=me.key", ca_file="ca.pem").parameters()
        self.assertEqual(parameters["sslkey"], "/etc/site/me.key")
        self.assertEqual(parameters["sslrootcert"], "/etc/site/ca.pem")

    def test_secrets_from_a_file_and_the_environment(self):
        directory = scratch(self)
        (directory / "password").write_text("hunter2\n")
        os.environ["URL"] = "postgresql://me:hunter1@localhost/db"
        conninfo = self.conninfo(directory, url_env="URL", password_file="password")
        self.assertEqual(conninfo.parameters()["password"], "hunter2")
        self.assertEqual(conninfo.parameters()["user"], "me")
        self.assertNotIn("hunter", repr(conninfo))

    def test_a_broken_url_is_not_quoted(self):
        for url in [
            "postgresql://me:hunter%zz@localhost/db",
            "postgresql://me:a@hunter@localhost/db",
            "postgresql://me:12/hunter@localhost/db",
            "postgresql://me:hunter/db",
            "postgresql://me:hunter@[::1/db",
            "postgres:/me:hunter@localhost",
            "password=a hunter",
        ]:
            problem = self.problem(url=url)
            self.assertIn("url: must be like", problem)
            self.assertNotIn("hunter", problem)

    def test_other_mistakes(self):
        self.assertEqual(self.problem(), "url: is required")
        self.assertIn("schema: must be", self.problem(url="", schema='a"; drop'))
        self.assertIn("no use", self.problem(url="sslmode=disable", ca_file="ca.pem"))


class TlsTests(TestCase):
    timeout = 300

    async def test_names_and_authorities_are_checked(self):
        server = Postgres.private(self)
        database = server.new_database()
        authority = Authority(scratch(self))
        stranger = Authority(scratch(self), "stranger")

        def write(name, trusted, **more):
            # With hostaddr, the name is only checked and never looked up.
            url = f"host={name} hostaddr=127.0.0.1 port={server.port} dbname={database}"
            options = {"url": f"{url} user=collector", "password": PASSWORD}
            if trusted:
                options["ca_file"] = str(trusted.certificate)
            sink = build_sink(options | more)
            self.addCleanup(sink.stopService)
            return sink.write(batch([1]))

        async def fails(name, trusted, words):
            operational = require_psycopg().OperationalError
            error = await self.assertFailure(write(name, trusted), operational)
            self.assertIn(words, str(error))

        await fails("db.test", authority, "does not support SSL")
        issued = authority.issue("db.test")
        server.put("server.crt", issued.certificate.read_bytes())
        server.put("server.key", issued.key.read_bytes())
        server.put("ca.crt", authority.certificate.read_bytes())
        server.put("pg_hba.conf", CERTIFICATES_ONLY)
        server.stop()
        server.start(ssl="on", ssl_ca_file="ca.crt")
        await fails("other.test", authority, "does not match host name")
        await fails("db.test", stranger, "certificate verify failed")
        await fails("db.test", None, "certificate verify failed")
        await fails("db.test", authority, "requires a valid client certificate")
        certificate, key = authority.issue("collector")
        key.chmod(0o600)
        await write("db.test", authority, cert_file=str(certificate), key_file=str(key))
        self.assertEqual(
            server.query(database, "SELECT number FROM field_hourly"), [(1,)]
        )
