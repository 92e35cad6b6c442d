"""An argument parser that imports only the verb that was chosen."""

from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from typing import Any

from datalogd.plugins import Installed
from datalogd.verbs import add_verb, set_example


class LazyParser(ArgumentParser):
    """A parser whose arguments are added when it is first asked to parse."""

    find_verb: Callable[[], Any] | None = None
    """Returns the `IVerb` or `ISimulator` that has yet to add its arguments."""

    def load(self) -> None:
        """Import the verb, and let it add its arguments."""
        if self.find_verb is None:
            return
        try:
            verb, self.find_verb = self.find_verb(), None
        except ValueError as error:
            self.error(str(error))
        set_example(self, verb.example)
        verb.configure(self)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self.load()
        return super().parse_known_args(args, namespace)


def add_verbs(verbs: Any, plugins: Installed) -> None:
    """Add a sub-command for each plugin, unless its name is taken already."""
    for name, (plugin, *_) in plugins.by_name.items():
        if name not in verbs.choices:
            parser: Any = add_verb(verbs, name, plugin.summary, "")
            parser.find_verb = partial(plugins.choose, name)
