"""The corrections that users choose by name."""

from typing import Any

from ..support.registry import Registry

CORRECTIONS: Registry[Any] = Registry(
    "correction",
    __package__,
    {
        "teleport": ".teleport:Teleport",
    },
)
