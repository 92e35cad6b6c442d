"""A real SMTP server on loopback, which keeps the mail that it is given."""

import email
import email.policy

from aiosmtpd.controller import Controller

from tests.support.processes import free_port, wait_until

HOST = "127.0.0.1"


class MailServer:
    """It can be stopped and started again on the same port, and ends with its test.

    `url` is for a ``notify`` sink. `messages` holds an ``EmailMessage`` for each mail.
    """

    def __init__(self, case):
        self.port = free_port()
        self.url = self.url_to("oncall@example.org")
        self.messages = []
        self.unknown_recipients = set()
        self._controller = None
        case.addCleanup(self.stop)

    def url_to(self, *recipients):
        to = ",".join(recipients)
        return f"mailto://{HOST}:{self.port}?from=datalogd@example.org&to={to}"

    def start(self):
        self._controller = Controller(
            self, HOST, self.port, server_hostname="localhost", ready_timeout=60
        )
        self._controller.start()
        return self

    def stop(self):
        if self._controller is not None:
            self._controller.stop()
            self._controller = None

    def texts(self):
        """The subject and the body of each mail, as one text."""
        return [
            f"{each['Subject']}\n{each.get_body(('plain',)).get_content().strip()}"
            for each in list(self.messages)
        ]

    def wait_for(self, words, seconds=60):
        """Block until some mail holds `words`."""
        wait_until(
            lambda: any(words in text for text in self.texts()),
            f"a mail that says {words!r}",
            seconds,
        )

    async def handle_RCPT(self, server, session, envelope, address, options):  # noqa: N802
        if address in self.unknown_recipients:
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"
