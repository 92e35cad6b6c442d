"""The same with the daemon's promise: records wait on disk until the sink has them.

python journalled.py tcp:1594:interface=127.0.0.1 DIRECTORY
"""

import sys

from embedded import Display
from twisted.internet import task
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import serverFromString

from datalogd.journal import Journal
from datalogd.protocols.sixnet import SixnetFactory
from datalogd.sinks import Forwarder


async def main(reactor, sixnet, directory):
    journal = Journal(directory)
    journal.startService()
    forwarder = Forwarder(journal, "display", Display())
    forwarder.startService()
    port = await serverFromString(reactor, sixnet).listen(SixnetFactory(journal))

    async def stop():
        await port.stopListening()
        await forwarder.stopService()
        await journal.stopService()

    reactor.addSystemEventTrigger(
        "before", "shutdown", lambda: Deferred.fromCoroutine(stop())
    )
    print("listening", flush=True)
    await Deferred()


if __name__ == "__main__":
    task.react(main, sys.argv[1:])
