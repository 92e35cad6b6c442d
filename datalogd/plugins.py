"""Finding wire formats and sinks, and the stubs by which ours are found."""

import pkgutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import twisted.plugins
from twisted.internet.interfaces import IProtocolFactory
from twisted.plugin import getPlugins
from zope.interface import implementer

from datalogd.interfaces import IRecordSink, ISinkFactory, IWireFormat
from datalogd.logs import describe
from datalogd.options import ConfigError, suggestion


class MissingLibrary(ConfigError):
    """A built-in sink needs an extra that is not installed."""


@dataclass(frozen=True)
class _Stub:
    """Stands for a module of ours, which is imported only when it is used."""

    name: str
    module: str
    summary: str

    def load(self) -> Any:
        try:
            return import_module(self.module)
        except ModuleNotFoundError as error:
            if (error.name or "").startswith("datalogd"):
                raise
            raise MissingLibrary(
                f"needs the module {error.name}; in datalogd's source folder, run: "
                f"pip install '.[{self.name}]'"
            ) from error


@implementer(ISinkFactory)
class BuiltInSink(_Stub):
    """The plugin for a module that has a function ``build_sink``."""

    def build_sink(self, reactor: Any, options: Mapping[str, Any]) -> IRecordSink:
        sink: IRecordSink = self.load().build_sink(reactor, options)
        return sink


@implementer(IWireFormat)
class BuiltInFormat(_Stub):
    """The plugin for a package that has a function ``build_factory``."""

    def build_factory(
        self, reactor: Any, sink: IRecordSink, source: str, options: Mapping[str, Any]
    ) -> IProtocolFactory:
        factory: IProtocolFactory = self.load().build_factory(
            reactor, sink, source, options
        )
        return factory


@dataclass(frozen=True)
class Plugins:
    """The installed plugins. A name has several if packages clash over it."""

    formats: Mapping[str, list[Any]] = field(default_factory=dict)
    sinks: Mapping[str, list[Any]] = field(default_factory=dict)

    @classmethod
    def discover(cls) -> "Plugins":
        """Look in every ``twisted/plugins`` folder on the import path."""
        return cls(_by_name(IWireFormat), _by_name(ISinkFactory))

    def format(self, name: str) -> IWireFormat:
        """The wire format of that name, or a ``ValueError`` that says why not."""
        plugin: IWireFormat = _choose(name, self.formats)
        return plugin

    def sink(self, name: str) -> ISinkFactory:
        """The sink factory of that name, or a ``ValueError`` that says why not."""
        plugin: ISinkFactory = _choose(name, self.sinks)
        return plugin


def import_failures() -> Iterator[tuple[str, str]]:
    """Each plugin module that cannot be imported, with the cause.

    Twisted only logs these, and goes on without them.
    """
    for module in pkgutil.iter_modules(twisted.plugins.__path__, "twisted.plugins."):
        try:
            import_module(module.name)
        except (Exception, SystemExit) as error:
            yield module.name, f"{type(error).__name__}: {describe(error)}"


def _by_name(interface: Any) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    plugins: Iterable[Any] = getPlugins(interface)
    for plugin in plugins:
        same_name = found.setdefault(str(getattr(plugin, "name", plugin)), [])
        if plugin not in same_name:
            same_name.append(plugin)
    return found


def _choose(name: str, plugins: Mapping[str, list[Any]]) -> Any:
    match plugins.get(name, []):
        case [plugin]:
            return plugin
        case []:
            causes = "".join(
                f" ({module} failed to import: {cause})"
                for module, cause in import_failures()
            )
            raise ValueError(
                f"no plugin is named {name!r}{suggestion(name, plugins)}{causes}"
            )
        case several:
            modules = " and ".join(type(each).__module__ for each in several)
            raise ValueError(f"{modules} both provide {name!r}; uninstall one")
