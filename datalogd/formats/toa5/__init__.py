"""TOA5, the text format in which Campbell Scientific's software saves tables."""

from datalogd.formats.logger_files import BadFile as BadFile
from datalogd.formats.toa5.reader import Row as Row
from datalogd.formats.toa5.reader import Toa5File as Toa5File
from datalogd.formats.toa5.writer import Toa5Table as Toa5Table
from datalogd.formats.toa5.writer import (
    differs_only_in_details as differs_only_in_details,
)
from datalogd.formats.toa5.writer import record_number as record_number
from datalogd.formats.toa5.writer import respelled as respelled
