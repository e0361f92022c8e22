"""Several compilers behind one, so that a run compiles the code around them once."""

from typing import Any

import jax
from jaxtyping import Int, PRNGKeyArray

from ..lattice.action import LatticeGate
from ..lattice.code import Code
from ..support.numerics import AnyArray
from .base import Compiler, has_shortcut


class Switch(Compiler):
    options: tuple[Compiler, ...]
    choice: Int[AnyArray, ""]

    @staticmethod
    def takes(compiler: Compiler) -> bool:
        exact = has_shortcut(type(compiler), "step_in_lattice")
        return exact and compiler.applies_gates and not compiler.plans_for_noise

    def step_in_lattice(
        self, code: Code, envelope: LatticeGate, gate: LatticeGate, lifted: Any, key: PRNGKeyArray
    ) -> LatticeGate:
        branches = [
            lambda one=one: one.step_in_lattice(code, envelope, gate, lifted, key)
            for one in self.options
        ]
        return jax.lax.switch(self.choice, branches)
