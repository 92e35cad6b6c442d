from base64 import b64encode

from twisted.internet.address import IPv4Address
from twisted.trial.unittest import SynchronousTestCase
from twisted.web.test.requesthelper import DummyRequest

from datalogd.options import Secret
from datalogd.web.guard import Guard
from datalogd.web.replies import Refusal
from datalogd.web.settings import Settings
from tests.support.fakes import clock_at


def basic(text):
    return {"Authorization": "Basic " + b64encode(text.encode()).decode()}


def status(guard, headers, peer="127.0.0.1"):
    request = DummyRequest([])
    request.client = IPv4Address("TCP", peer, 1)
    for name, value in headers.items():
        request.requestHeaders.addRawHeader(name, value)
    try:
        guard.check(request)
    except Refusal as refusal:
        return refusal.status
    return 200


class GuardTests(SynchronousTestCase):
    def guard(self, **settings):
        self.clock = clock_at()
        return Guard(self.clock, Settings(**settings))

    def test_only_addresses_and_known_names_may_be_the_host(self):
        guard = self.guard(hosts=("a.example",))
        for host in ("localhost:8594", "127.0.0.1", "[::1]:80", "A.Example.:1"):
            self.assertEqual(status(guard, {"Host": host}), 200, host)
        for host in ("b.example", "localhost.b.example", "127.0.0.1.example", "", "["):
            self.assertEqual(status(guard, {"Host": host}), 403, host)

    def test_another_site_may_only_link_here(self):
        guard, foreign = self.guard(), {"Sec-Fetch-Site": "cross-site"}
        self.assertEqual(status(guard, {**foreign, "Sec-Fetch-Dest": "image"}), 403)
        self.assertEqual(status(guard, {**foreign, "Sec-Fetch-Dest": "document"}), 200)

    def test_another_machine_needs_the_waiver_whatever_the_socket(self):
        self.assertEqual(status(self.guard(), {}, "192.0.2.1"), 403)
        self.assertEqual(status(self.guard(no_password=True), {}, "192.0.2.1"), 200)

    def test_the_password(self):
        guard = self.guard(password=Secret("grü:n"))
        self.assertEqual(status(guard, basic("anyone:grü:n")), 200)
        for headers in ({}, basic("grü:n"), basic(":"), {"Authorization": "Basic é="}):
            self.assertEqual(status(guard, headers), 401)

    def test_guessing_is_slowed_for_that_machine_alone(self):
        guard = self.guard(password=Secret("right"))
        found = [status(guard, basic(":wrong")) for _ in range(11)]
        self.assertEqual(found, [401] * 10 + [429])
        self.assertEqual(status(guard, basic(":right")), 429)
        self.assertEqual(status(guard, basic(":right"), "192.0.2.1"), 200)
        self.clock.advance(60)
        self.assertEqual(status(guard, basic(":right")), 200)
