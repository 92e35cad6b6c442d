"""Journals to start from, filled through the real protocol and the real intake."""

from contextlib import closing
from functools import partial

from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport

from benchmarks import load
from benchmarks.intake import LINKS
from datalogd.journal import Limits
from datalogd.journal.database import connect_for_writing, create_if_absent, transaction
from datalogd.journal.intake import Intake
from datalogd.protocols.sixnet import SixnetFactory


def fill(directory, records):
    """Store the 100 stations' first records. Returns the messages sent by each."""
    create_if_absent(directory)
    messages = records // LINKS // load.RECORDS
    with closing(connect_for_writing(directory)) as db, transaction(db):
        intake = Intake(db, Limits())
        factory = SixnetFactory(intake, source="field", reactor=Clock())
        protocol, transport = factory.buildProtocol(None), StringTransport()
        protocol.makeConnection(transport)
        for index in range(messages):
            received = (load.START + (index + 1) * load.RECORDS) * 10**6 + 123_456
            intake.write = partial(intake.store, now=received)
            for station in range(LINKS):
                protocol.dataReceived(load.sixnet_message(station, index))
            intake.tail.flush()
            transport.clear()
        intake.tail.settle()
    return messages
