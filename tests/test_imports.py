"""The rules for what may import what, as docs/architecture.rst gives them."""

import ast
import subprocess
import sys

from twisted.trial.unittest import SynchronousTestCase

from tests.support.processes import ROOT

PROTOCOLS = {"sixnet", "ldep", "net0", "log4"}
DAEMON = {"config", "service", "tap", "daemon"}
PARTS = {"protocols", "links", "journal", "sinks", "status", "web", "cli", *DAEMON}
MAY_IMPORT = {
    "sinks": {"journal"},
    "sinks.ldep": {"links", "protocols"},
    "status": {"journal", "links"},
    "web": {"journal", "links", "status"},
    "cli": PARTS - {"web"},
    "__main__": {"cli"},
    **dict.fromkeys(DAEMON, PARTS - {"cli"}),
}


def modules():
    """Each module's name within the package, and all that it imports."""
    for path in (ROOT / "datalogd").rglob("*.py"):
        imports = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imports |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                imports |= {f"{node.module}.{alias.name}" for alias in node.names}
        yield path.relative_to(ROOT / "datalogd").with_suffix("").parts, imports


def ours(imports):
    return [name.split(".")[1:] for name in imports if name.startswith("datalogd.")]


class ImportTests(SynchronousTestCase):
    def test_each_part_imports_only_what_it_may(self):
        for name, imports in modules():
            allowed = {name[0], *MAY_IMPORT.get(name[0], ())}
            allowed |= MAY_IMPORT.get(".".join(name), set())
            if name[0] in ("protocols", "journal"):
                imports = {each for each in imports if ".links.fairness." not in each}
            used = {each[0] for each in ours(imports)} & PARTS
            self.assertEqual(used - allowed, set(), name)

    def test_the_vocabulary_stands_alone(self):
        for name, imports in modules():
            if name[0] in ("records", "interfaces"):
                self.assertLessEqual({each[0] for each in ours(imports)}, {"records"})

    def test_no_protocol_imports_another(self):
        for name, imports in modules():
            if name[0] == "protocols":
                used = {each[1] for each in ours(imports) if each[0] == "protocols"}
                self.assertLessEqual(used & PROTOCOLS, {name[1]}, name)

    def test_the_protocols_are_alike_and_their_wire_formats_have_no_io_or_clock(self):
        found = dict(modules())
        for protocol in PROTOCOLS:
            for module in ("protocol", "options", "device", "explain"):
                self.assertIn(("protocols", protocol, module), found)
            tops = {each.split(".")[0] for each in found["protocols", protocol, "wire"]}
            self.assertEqual(tops & {"twisted", "time", "socket", "os"}, set())

    def test_importing_installs_no_reactor(self):
        script = """if True:
            import importlib, pkgutil, sys, datalogd, twisted.plugins
            for each in pkgutil.walk_packages(datalogd.__path__, "datalogd."):
                if not each.name.endswith("__main__"):
                    importlib.import_module(each.name)
            for each in pkgutil.iter_modules(twisted.plugins.__path__):
                if each.name.startswith("datalogd"):
                    importlib.import_module("twisted.plugins." + each.name)
            print("twisted.internet.reactor" in sys.modules)
        """
        self.assertEqual(
            subprocess.check_output([sys.executable, "-c", script]), b"False\n"
        )
