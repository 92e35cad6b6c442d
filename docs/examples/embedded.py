"""A Twisted application that takes SIXNET and NET0 records into a sink of its own.

python embedded.py tcp:1594:interface=127.0.0.1 tcp:1595:interface=127.0.0.1
"""

import sys

from twisted.internet import task
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import serverFromString
from zope.interface import implementer

from datalogd.interfaces import IRecordSink
from datalogd.protocols.net0 import NET0Factory
from datalogd.protocols.sixnet import SixnetFactory


@implementer(IRecordSink)
class Display:
    """Shows records. They are acknowledged when `write` returns, and not stored."""

    def write(self, batch):
        names = [field.name for field in batch.stream.fields]
        for record in batch.records:
            values = dict(zip(names, record.values, strict=True))
            print(batch.stream.source, batch.stream.station, values, flush=True)


async def main(reactor, sixnet, net0):
    sink = Display()
    await serverFromString(reactor, sixnet).listen(SixnetFactory(sink))
    await serverFromString(reactor, net0).listen(NET0Factory(sink))
    print("listening", flush=True)
    await Deferred()


if __name__ == "__main__":
    task.react(main, sys.argv[1:])
