"""The built-in wire formats."""

from datalogd.plugins import BuiltInFormat

sixnet = BuiltInFormat("sixnet", "datalogd.protocols.sixnet", "SIXNET datalog reports")
ldep = BuiltInFormat("ldep", "datalogd.protocols.ldep", "LoggerNet Data Export")
net0 = BuiltInFormat("net0", "datalogd.protocols.net0", "PROMOTIC NET0")
log4 = BuiltInFormat("log4", "datalogd.protocols.log4", "Tektyte Log4 power meters")
