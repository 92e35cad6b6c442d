"""TOA5, the text format in which Campbell Scientific's software saves tables."""

from datalogd.formats.toa5.reader import BadFile, Row, Toa5File
from datalogd.formats.toa5.writer import Toa5Table, record_number

__all__ = ["BadFile", "Row", "Toa5File", "Toa5Table", "record_number"]
