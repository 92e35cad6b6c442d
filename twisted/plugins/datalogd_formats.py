"""The built-in wire formats, with their explainers, simulators and verbs."""

from datalogd.plugins import (
    BuiltInExplainer,
    BuiltInFormat,
    BuiltInSimulator,
    BuiltInVerb,
)

sixnet = BuiltInFormat("sixnet", "datalogd.protocols.sixnet", "SIXNET datalog reports")
sixnet_explainer = BuiltInExplainer("sixnet", f"{sixnet.module}.explain")
sixnet_simulator = BuiltInSimulator(
    "sixnet", f"{sixnet.module}.simulate", "report records as SIXNET stations do"
)

ldep = BuiltInFormat("ldep", "datalogd.protocols.ldep", "LoggerNet Data Export")
ldep_explainer = BuiltInExplainer("ldep", f"{ldep.module}.explain")
ldep_simulator = BuiltInSimulator(
    "ldep", f"{ldep.module}.simulate", "serve records as LoggerNet does"
)

net0 = BuiltInFormat("net0", "datalogd.protocols.net0", "PROMOTIC NET0")
net0_explainer = BuiltInExplainer(
    "net0", f"{net0.module}.explain", flags={"network": "NET0 frames have DST and SRC"}
)
net0_simulator = BuiltInSimulator(
    "net0", f"{net0.module}.simulate", "act as a NET0 station"
)
net0_verb = BuiltInVerb("net0", f"{net0.module}.verbs", "talk to a NET0 station")

log4 = BuiltInFormat("log4", "datalogd.protocols.log4", "Tektyte Log4 power meters")
log4_explainer = BuiltInExplainer("log4", f"{log4.module}.explain")
log4_simulator = BuiltInSimulator(
    "log4", f"{log4.module}.simulate", "act as a Log4 meter"
)
log4_verb = BuiltInVerb("log4", f"{log4.module}.verbs", "talk to a Log4 meter")
