"""The status page, the JSON API, the metrics and the health check."""

from typing import TYPE_CHECKING

from datalogd.interfaces import IReactor

if TYPE_CHECKING:
    from twisted.application.service import IService

    from datalogd.options import Options
    from datalogd.status.live import Collector


def build_web(
    reactor: IReactor, collector: "Collector", options: "Options"
) -> "IService | None":
    """The service for the key ``web``. Mistakes are noted on `options`.

    Even with the page off there is one, which answers ``datalogd status``. Making
    it opens nothing. Start it after the journal, and stop it before.
    """
    # Not at the top: the process that draws plots should start without the server.
    from datalogd.web.service import Web

    return Web(reactor, collector, options)
