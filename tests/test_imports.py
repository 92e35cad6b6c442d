"""The rules for what may import what. Most are read from docs/architecture.rst."""

import ast
import functools
import graphlib
import re
import subprocess
import sys

from twisted.trial.unittest import SynchronousTestCase

from tests.support.processes import ROOT

PACKAGE = ROOT / "datalogd"
BASICS = {"records", "interfaces", "options", "_util"}
PROTOCOLS = {f"protocols.{name}" for name in ("sixnet", "ldep", "net0", "log4")}

HAVE_THEIR_OWN_DATABASE = {
    "sinks.files.database",
    "sinks.files.index",
    "sinks.files.pending",
    "sinks.postgres",
    "sinks.sql",
    "sinks.sqlite",
}


@functools.cache
def modules():
    """The syntax tree of each module, by its name within the package."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        found[name.removesuffix(".__init__")] = ast.parse(path.read_bytes())
    return found


def imports(module):
    """The full name of all that a module imports, even within a function."""
    for node in ast.walk(modules()[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def our_imports(module):
    """The modules of ours that a module imports."""
    found = set()
    for name in imports(module):
        package, _, name = name.partition(".")
        if package == "datalogd" and name not in ("", "__version__"):
            found.add(name if name in modules() else name.rpartition(".")[0])
    return found


def is_within(module, parts):
    return any(module == part or module.startswith(f"{part}.") for part in parts)


def names_in(cell):
    """The paths in a cell of the table, as names of modules."""
    paths = re.findall(r"``(.+?)``", cell)
    return [re.sub(r"(\.py|/)$", "", path).replace("/", ".") for path in paths]


def documented_parts():
    """What each part in the table may import, in the table's order."""
    page = (ROOT / "docs" / "architecture.rst").read_text("utf-8")
    table = page.partition("- May import\n")[2].partition("\n\n")[0]
    parts = {}
    for row in table.split("    * - ")[1:]:
        names, _, rule = (" ".join(cell.split()) for cell in row.split("\n      - "))
        allowed = set(names_in(rule))
        if rule.startswith("the basics"):
            allowed |= BASICS
        elif rule.startswith("everything above"):
            allowed = {part for part in parts if not is_within(part, allowed)}
        parts.update(dict.fromkeys(names_in(names), allowed))
    return parts


class ImportTests(SynchronousTestCase):
    def test_the_table_names_all_that_is_at_the_top_and_nothing_absent(self):
        parts = documented_parts()
        tops = {name.partition(".")[0] for name in modules()} - {"__init__"}
        self.assertEqual(tops - set(parts), set())
        self.assertEqual(set(parts).union(*parts.values()) - set(modules()), set())

    def test_the_table_lets_a_part_import_only_those_above_it(self):
        above = []
        for part, allowed in documented_parts().items():
            above.append(part)
            self.assertEqual([x for x in allowed if not is_within(x, above)], [], part)

    def test_each_part_imports_only_what_the_table_allows(self):
        parts, wrong = documented_parts(), []
        for module in modules():
            allowed = {module.partition(".")[0]}
            allowed.update(*(parts[x] for x in parts if is_within(module, [x])))
            used = our_imports(module)
            wrong += [(module, x) for x in used if not is_within(x, allowed)]
        self.assertEqual(wrong, [])

    def test_neither_face_imports_the_other(self):
        parts = documented_parts()
        self.assertNotIn("web", parts["cli"])
        self.assertNotIn("cli", parts["web"])

    def test_there_are_no_circles(self):
        graph = {module: our_imports(module) - {module} for module in modules()}
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            self.fail(" imports ".join(reversed(error.args[1])))

    def test_no_protocol_imports_another(self):
        for module in modules():
            if is_within(module, ["protocols"]):
                others = {each for each in PROTOCOLS if not is_within(module, [each])}
                used = our_imports(module)
                self.assertEqual([x for x in used if is_within(x, others)], [], module)

    def test_the_protocols_are_alike_and_their_wire_formats_have_no_io_or_clock(self):
        for protocol in PROTOCOLS:
            for module in ("protocol", "options", "device", "explain", "simulate"):
                self.assertIn(f"{protocol}.{module}", modules())
            tops = {name.partition(".")[0] for name in imports(f"{protocol}.wire")}
            self.assertEqual(tops & {"twisted", "time", "socket", "os"}, set())

    def test_only_the_journal_runs_sql_on_the_journal(self):
        """Nothing else takes a reader's ``db``, and only some sinks run any SQL."""
        for module, tree in modules().items():
            if is_within(module, ["journal"]):
                continue
            used = {x.attr for x in ast.walk(tree) if isinstance(x, ast.Attribute)}
            used |= {name.partition(".")[0] for name in imports(module)}
            banned = {"db"}
            if not is_within(module, HAVE_THEIR_OWN_DATABASE):
                banned |= {"sqlite3", "execute", "executemany", "executescript"}
            self.assertEqual(used & banned, set(), module)

    def test_nothing_private_is_imported_from_a_library(self):
        found = {
            (module, name)
            for module in modules()
            for name in imports(module)
            if re.search(r"(^|\.)_(?!_)", name) and not is_within(name, ["datalogd"])
        }
        self.assertEqual(found, set())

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
