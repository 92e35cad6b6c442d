"""The process's reactor, imported only when it is needed."""

from typing import cast

from datalogd.interfaces import IReactor


def global_reactor() -> IReactor:
    """The installed reactor. If there is none yet, this installs Twisted's default.

    Never call this at import time, or ``twistd --reactor`` could no longer choose.
    """
    from twisted.internet import reactor

    return cast(IReactor, reactor)
