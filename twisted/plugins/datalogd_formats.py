"""The built-in wire formats, with their explainers, simulators and verbs."""

from datalogd.plugins import BuiltInExplainer as Explainer
from datalogd.plugins import BuiltInFormat as Format
from datalogd.plugins import BuiltInSimulator as Simulator
from datalogd.plugins import BuiltInVerb as Verb

_SIXNET = "datalogd.protocols.sixnet"
sixnet = Format("sixnet", _SIXNET, "SIXNET datalog reports")
sixnet_explainer = Explainer("sixnet", f"{_SIXNET}.explain")
sixnet_simulator = Simulator("sixnet", f"{_SIXNET}.simulate", "act as SIXNET stations")

_LDEP = "datalogd.protocols.ldep"
ldep = Format("ldep", _LDEP, "LoggerNet Data Export")
ldep_explainer = Explainer("ldep", f"{_LDEP}.explain")
ldep_simulator = Simulator("ldep", f"{_LDEP}.simulate", "act as a LoggerNet server")

_NET0 = "datalogd.protocols.net0"
net0 = Format("net0", _NET0, "PROMOTIC NET0")
net0_explainer = Explainer(
    "net0", f"{_NET0}.explain", flags={"network": "NET0 frames have DST and SRC"}
)
net0_simulator = Simulator("net0", f"{_NET0}.simulate", "act as a NET0 station")
net0_verb = Verb("net0", f"{_NET0}.verbs", "talk to a NET0 station")

_LOG4 = "datalogd.protocols.log4"
log4 = Format("log4", _LOG4, "Tektyte Log4 power meters")
log4_explainer = Explainer("log4", f"{_LOG4}.explain")
log4_simulator = Simulator("log4", f"{_LOG4}.simulate", "act as a Log4 meter")
log4_verb = Verb("log4", f"{_LOG4}.verbs", "talk to a Log4 meter")
