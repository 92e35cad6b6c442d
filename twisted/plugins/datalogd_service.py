"""``twistd datalogd``."""

from twisted.application.service import ServiceMaker

datalogd = ServiceMaker(
    "datalogd", "datalogd.tap", "Collect records from dataloggers.", "datalogd"
)
