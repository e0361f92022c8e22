"""Compilers by name."""

import functools
from typing import Any

from ..clifford.coordinates import undeformed
from ..lattice.code import Code, require_code
from ..support.errors import InputError, unknown_name
from .base import BuiltinCompiler, Compiler
from .gs import GSCompiler
from .lift import LiftCompiler
from .simple import ConstantCompiler, IdleCompiler, RandomWalkCompiler

COMPILERS: dict[str, type[BuiltinCompiler]] = {
    kind.name: kind
    for kind in (IdleCompiler, ConstantCompiler, RandomWalkCompiler, GSCompiler, LiftCompiler)
}


def require_name(name: Any) -> None:
    if not isinstance(name, str) or name not in COMPILERS:
        raise unknown_name("compiler", name, COMPILERS)


def as_compiler(compiler: Any, code: Code, *, walk_length: int = 2) -> Compiler:
    """A compiler object for the undeformed `code`, from a name or an object."""
    lattice = require_code(code)
    if isinstance(compiler, BuiltinCompiler) and compiler.code.lattice != lattice:
        raise InputError(
            f"The {compiler.name} compiler was built for another code; build it for this one."
        )
    if isinstance(compiler, Compiler):
        return compiler
    require_name(compiler)
    return _named(compiler, undeformed(code), walk_length)


@functools.lru_cache(maxsize=32)
def _named(name: str, code: Code, walk_length: int) -> Compiler:
    if name == GSCompiler.name:
        return GSCompiler(code, walk_length=walk_length)
    return COMPILERS[name](code)
