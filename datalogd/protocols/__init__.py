"""The wire formats, and the parts from which to build another."""

from datalogd.protocols.factory import RecordFactory
from datalogd.protocols.link import LinkProtocol
from datalogd.protocols.spool import Spool
from datalogd.protocols.zones import Zones

__all__ = ["LinkProtocol", "RecordFactory", "Spool", "Zones"]
