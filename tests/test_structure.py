"""Imports follow the layers, and only the top layer has side effects."""

import ast
import importlib.util
from pathlib import Path

import pytest

import gkpjax as gk

ROOT = Path(gk.__file__).parent
LAYERS = [
    {"support"},
    {"lattice"},
    {"gaussian"},
    {"noise"},
    {"lifts"},
    {"clifford"},
    {"states", "trajectories"},
    {"decoders"},
    {"corrections"},
    {"fock"},
    {"circuits"},
    {"compilers"},
    {"schedules"},
    {"lrb", "sampling"},
    {"results", "runs"},
    {"studies"},
    {"paper"},
    {"cli", "plot", "__main__"},
]
SOURCES = [path for path in sorted(ROOT.rglob("*.py")) if path != ROOT / "__init__.py"]


def layer(name):
    return next(index for index, names in enumerate(LAYERS) if name in names)


def imported_modules(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in SOURCES:
        own = layer(path.relative_to(ROOT).with_suffix("").parts[0])
        for module in imported_modules(path):
            top, *rest = module.split(".")
            if top == "gkpjax" and rest != ["__version__"]:
                assert layer(rest[0]) <= own, f"{path} imports {module}"
            if top in ("matplotlib", "click"):
                assert own == len(LAYERS) - 1, f"{path} imports {module}"


@pytest.mark.parametrize("module", [gk, gk.plot, gk.fock])
def test_every_public_name_is_documented(module):
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
