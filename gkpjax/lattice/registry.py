"""Codes by name. A function that takes `dimension` also takes the number of modes."""

from typing import Any

from ..support.registry import Registry

_NAMES = "square", "rectangular", "hexagonal", "qutrit", "qunaught", "tesseract", "d4", "e8"
CODES: Registry[Any] = Registry("code", __package__, {name: f".named:{name}" for name in _NAMES})
