"""Finding wire formats and sinks, and the stubs by which ours are found."""

import pkgutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

import twisted.plugins
from twisted.internet.interfaces import IProtocolFactory
from twisted.plugin import getPlugins
from zope.interface import implementer

from datalogd._util.logs import describe
from datalogd.interfaces import IReactor, IRecordSink, ISinkFactory, IWireFormat
from datalogd.options import ConfigError, suggestion

_METHODS: dict[str, Any] = {"build_sink": ISinkFactory, "build_factory": IWireFormat}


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

    def build_sink(self, reactor: IReactor, options: Mapping[str, Any]) -> IRecordSink:
        sink: IRecordSink = self.load().build_sink(reactor, options)
        return sink


@implementer(IWireFormat)
class BuiltInFormat(_Stub):
    """The plugin for a package that has a function ``build_factory``."""

    def build_factory(
        self,
        reactor: IReactor,
        sink: IRecordSink,
        source: str,
        options: Mapping[str, Any],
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
    def discover(cls, *, thoroughly: bool = False) -> "Plugins":
        """Look in every ``twisted/plugins`` folder on the import path.

        Twisted's cache misses a change in a module that a plugin only imports.
        To look `thoroughly` is to import every plugin module instead.
        """
        find: Any = _uncached if thoroughly else getPlugins
        return cls(_by_name(find(IWireFormat)), _by_name(find(ISinkFactory)))

    def format(self, name: str) -> IWireFormat:
        """The wire format of that name, or a ``ValueError`` that says why not."""
        found = self if name in self.formats else self.discover(thoroughly=True)
        plugin: IWireFormat = _choose(name, found.formats)
        return plugin

    def sink(self, name: str) -> ISinkFactory:
        """The sink factory of that name, or a ``ValueError`` that says why not."""
        found = self if name in self.sinks else self.discover(thoroughly=True)
        plugin: ISinkFactory = _choose(name, found.sinks)
        return plugin


def failures() -> Iterator[tuple[str, str]]:
    """Each plugin module that cannot be imported or used, with the cause.

    Twisted goes on without them.
    """
    for name, module in _modules():
        if isinstance(module, BaseException):
            cause = f"{type(module).__name__}: {describe(module)}"
            yield name, f"failed to import: {cause}"
            continue
        for key, item in vars(module).items():
            for method, interface in _METHODS.items():
                if hasattr(type(item), method) and not interface.providedBy(item):
                    yield name, f"{key} lacks @implementer({interface.__name__})"


def _modules() -> Iterator[tuple[str, ModuleType | BaseException]]:
    for module in pkgutil.iter_modules(twisted.plugins.__path__, "twisted.plugins."):
        found: ModuleType | BaseException
        try:
            found = import_module(module.name)
        except (Exception, SystemExit) as error:
            found = error
        yield module.name, found


def _uncached(interface: Any) -> Iterator[Any]:
    for _, module in _modules():
        if isinstance(module, ModuleType):
            yield from filter(interface.providedBy, list(vars(module).values()))


def _by_name(plugins: Iterable[Any]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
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
            causes = "".join(f" ({module}: {cause})" for module, cause in failures())
            raise ValueError(
                f"no plugin is named {name!r}{suggestion(name, plugins)}{causes}"
            )
        case several:
            modules = " and ".join(type(each).__module__ for each in several)
            raise ValueError(f"{modules} both provide {name!r}; uninstall one")
