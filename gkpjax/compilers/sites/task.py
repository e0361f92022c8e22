"""A whole circuit as a compiler's `plan` takes it, and the plan that it gives back."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...circuits.instructions import Gate, Program, Repeat
from ...noise.description import Operation
from .hardware import Limits
from .layout import Layout, Move
from .progress import Progress


class Placed(NamedTuple):
    """A gate, and the move that makes it."""

    gate: Gate
    move: Move


# A program with a `Placed` for each gate. Turns of its loops may be written out.
Plan = tuple[Any, ...]


def mapped(program: Iterable[Any], change: Callable[[Any], Any]) -> tuple[Any, ...]:
    """The program with each written instruction changed, in order. None leaves one out."""
    found = []
    for instruction in program:
        if not isinstance(instruction, Repeat):
            found.append(change(instruction))
        elif body := mapped(instruction.body, change):
            found.append(Repeat(instruction.count, body))
    return tuple(instruction for instruction in found if instruction is not None)


@dataclasses.dataclass(frozen=True)
class Task:
    """`epsilon` and `noise` are those of the layout's modes. A compiler may add to `notices`."""

    program: Program
    layout: Layout
    limits: Limits
    epsilon: Float[np.ndarray, " modes"]
    noise: tuple[Operation, ...]
    pauli_frame: bool
    seed: int
    notices: list[str]

    def progress(self) -> Progress:
        return Progress(self.layout, self.limits, np.random.default_rng(self.seed), confined=True)

    def each_gate(self, choose: Callable[[Gate], Move]) -> Plan:
        """The plan that makes each written gate in one way, in every turn."""
        return mapped(
            self.program, lambda one: Placed(one, choose(one)) if isinstance(one, Gate) else one
        )
