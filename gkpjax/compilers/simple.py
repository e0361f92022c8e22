"""The baselines: no gates, the base implementation, and a random stabilizer."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..lattice.action import LatticeGate
from ..lattice.code import Code, require_code
from ..support.numerics import random_words
from .base import BuiltinCompiler
from .walks import single_steps


class IdleCompiler(BuiltinCompiler):
    """Apply no gate, so that only the noise acts. It is a reference, and compiles nothing."""

    name: ClassVar[str] = "idle"

    def _advance(
        self, code: Code, envelope: LatticeGate, gate: LatticeGate, lifted: Any, key: PRNGKeyArray
    ) -> LatticeGate:
        return envelope


class ConstantCompiler(BuiltinCompiler):
    """Always use the base implementation."""

    name: ClassVar[str] = "constant"

    def _advance(
        self, code: Code, envelope: LatticeGate, gate: LatticeGate, lifted: Any, key: PRNGKeyArray
    ) -> LatticeGate:
        return gate @ envelope


class RandomWalkCompiler(BuiltinCompiler):
    """Precede each gate by the identity, a stabilizer generator or an inverse, at random."""

    name: ClassVar[str] = "random-walk"
    _moves: LatticeGate

    def __init__(self, code: Code) -> None:
        self.code, self._moves = code, single_steps(require_code(code))

    def _advance(
        self, code: Code, envelope: LatticeGate, gate: LatticeGate, lifted: Any, key: PRNGKeyArray
    ) -> LatticeGate:
        choice = random_words(key)[0] % len(self._moves.shift)
        return gate @ (self._moves[choice.astype(jnp.int32)] @ envelope)
