from twisted.trial.unittest import SynchronousTestCase

from datalogd.links.access import Access
from datalogd.options import Options


class AccessTests(SynchronousTestCase):
    def test_by_default_all_are_admitted(self):
        self.assertTrue(Access.from_config(Options()).admits("203.0.113.9"))

    def test_addresses_and_networks_of_both_families(self):
        allow = ["192.0.2.7/24", "198.51.100.1", "2001:db8::/32", "fe80::/10"]
        access = Access.from_config(Options({"allow": allow}))
        inside = ["192.0.2.255", "::ffff:198.51.100.1", "2001:db8::1", "fe80::1%eth0"]
        outside = ["192.0.3.0", "198.51.100.2", "::ffff:192.0.3.0", "::1"]
        self.assertEqual(list(filter(access.admits, inside + outside)), inside)

    def test_a_peer_on_a_unix_socket_has_no_address(self):
        self.assertTrue(Access(allow=()).admits(None))

    def test_the_idle_time_out_can_be_turned_off(self):
        for value, seconds in [(False, None), ("2h", 7200)]:
            access = Access.from_config(Options({"idle_timeout": value}))
            self.assertEqual(access.idle_timeout, seconds)

    def test_mistakes(self):
        for key, value, reason in [
            ("allow", "example.org", "not an address"),
            ("allow", "192.0.2.*", "such as 192.0.2.0/24"),
            ("allow", [], "nobody could connect"),
            ("allow", [7], "text in quotes"),
            ("max_connections", 0, "1 or more"),
            ("idle_timeout", True, "a time such as"),
        ]:
            table = Options({key: value})
            Access.from_config(table)
            (problem,) = table.problems()
            self.assertRegex(problem, f"^{key}: .*{reason}")
