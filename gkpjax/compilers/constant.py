"""The constant compiler: one fixed implementation of each gate."""

from typing import Any, ClassVar

from ..lattice.action import LatticeGate
from .exact import ExactCompiler
from .sites.layout import Move
from .sites.task import Plan, Task


class ConstantCompiler(ExactCompiler):
    """Always use the base implementation."""

    name: ClassVar[str] = "constant"

    def step_in_lattice(self, code: Any, envelope: LatticeGate, gate: LatticeGate, *_: Any) -> Any:
        return gate @ envelope

    def step_in_circuit(self, progress: Any, gate: Any, base: Move) -> Move:
        return base

    def plan(self, task: Task) -> Plan:
        return task.each_gate(task.layout.base)
