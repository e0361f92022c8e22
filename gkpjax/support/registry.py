"""Things that users choose by name."""

import importlib
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from .errors import unknown_name

T = TypeVar("T")


def resolve(entry: str, package: str | None) -> Any:
    module, attribute = entry.split(":")
    return getattr(importlib.import_module(module, package), attribute)


class Registry(Generic[T]):
    """The names of one kind of thing, from which help texts, messages and validation follow.

    An entry is "module:attribute", relative to `package`. It is imported on first use, so that
    `gkpjax --help` can list the names without importing JAX.
    """

    def __init__(self, kind: str, package: str | None, entries: dict[str, str]) -> None:
        self.kind, self.package, self.entries = kind, package, entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __contains__(self, name: Any) -> bool:
        return isinstance(name, str) and name in self.entries

    def __getitem__(self, name: Any) -> T:
        if name not in self:
            raise unknown_name(self.kind, name, self)
        return resolve(self.entries[name], self.package)

    def holds(self, instance: Any) -> bool:
        """Whether this is an object of the very class that is registered under its `name`."""
        return getattr(instance, "name", None) in self and type(instance) is self[instance.name]

    def __str__(self) -> str:
        return ", ".join(self)
