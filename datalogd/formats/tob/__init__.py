"""TOB1 and TOB3, the binary formats of Campbell Scientific's loggers and cards."""

from datalogd.formats.tob.tob1 import Tob1File as Tob1File
from datalogd.formats.tob.tob3 import Tob3File as Tob3File
