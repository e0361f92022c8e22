"""What a schedule holds. The fields of `Contents` are version 1 of its file format."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import stim

from ..circuits.circuit import Circuit, circuit_of
from ..circuits.instructions import Basis, Gate, Measurement, Reset
from ..circuits.program import qubits_of, written
from ..clifford.logical import logical_action
from ..compilers.sites.hardware import Edges, Limits
from ..compilers.sites.layout import Layout, code_of, unit_of
from ..compilers.sites.task import mapped
from ..gaussian.operation import trusted
from ..lattice.code import Code
from ..support import checks
from .step import ScheduleProgram, ScheduleStep


class Parts(NamedTuple):
    """Copies of `code` hold the `qubits`. `frame` has the final Pauli on those that have one."""

    program: ScheduleProgram
    code: Code
    qubits: int
    compiler: str
    limits: Limits
    notices: tuple[str, ...]
    frame: Mapping[int, str] | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    code: Code
    compiler: str
    steps: tuple[ScheduleStep, ...]
    preparations: tuple[Basis, ...]
    measurements: tuple[Measurement, ...]
    pauli_frame: str | None
    max_squeezing_db: float | None
    coupling: Edges | None
    notices: tuple[str, ...]

    @property
    def modes(self) -> int:
        """The number of modes, used or not."""
        return self.qubits // len(self.unit_code.qudit_dimensions) * self.unit_code.modes

    @cached_property
    def qubits(self) -> int:
        """The number of qubits, used or not."""
        return len(self.preparations)

    @cached_property
    def unit_code(self) -> Code:
        """The smallest code that `code` is copies of."""
        return unit_of(self.code)

    @cached_property
    def program(self) -> ScheduleProgram:
        """The circuit's `program`, with a step for each gate and with the corrections added."""
        resets = [Reset(q, basis, "") for q, basis in enumerate(self.preparations) if basis != "Z"]
        steps = self.steps
        if any(step.tableau is None for step in steps):
            steps = _with_tableaux(self)
        return (*resets, *steps, *self.measurements)

    @cached_property
    def circuit(self) -> Circuit:
        """The logical circuit that the schedule performs, with its corrections."""
        return circuit_of(mapped(self.program, as_gate), self.qubits)

    @property
    def used_modes(self) -> tuple[int, ...]:
        """The modes of each copy of `unit_code` that something acts on, in ascending order."""
        return self.layout.labels

    @property
    def is_tracked(self) -> bool:
        # Whether its steps carry the metrics of one envelope.
        return self.circuit.is_plain and self.layout.modes <= checks.MAX_MODES

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.program, self.unit_code)


def layout_of(program: ScheduleProgram, unit: Code) -> Layout:
    """The copies of the code that a program acts on."""
    held, copies = len(unit.qudit_dimensions), set[int]()
    for one, _ in written(program):
        copies.update(qubit // held for qubit in qubits_of(one))
        copies.update(mode // unit.modes for mode in getattr(one, "modes", ()))
    return Layout(unit, sorted(copies) or [0])


def as_gate(one: Any) -> Any:
    if not isinstance(one, ScheduleStep):
        return one
    assert one.tableau is not None
    return Gate(one.gate, one.qubits, one.tableau, one.location)


def _with_tableaux(schedule: Contents) -> tuple[ScheduleStep, ...]:
    """The steps of an early file, each with the action that it has on all of its sites.

    Such a file has only the final Pauli frame, so the last step on each qubit completes it.
    """
    held = len(schedule.unit_code.qudit_dimensions)
    layout = Layout(schedule.unit_code, range(schedule.qubits // held))
    site_of_mode = {mode: i for i, site in enumerate(layout.sites) for mode in site.modes}
    sites = [layout.site_of(qubit) for qubit in range(schedule.qubits)]
    owed, found = dict(enumerate(schedule.pauli_frame or "")), []
    for step in reversed(schedule.steps):
        patch = layout.patch(site_of_mode[mode] for mode in step.modes)
        qubits = tuple(qubit for qubit, site in enumerate(sites) if site in patch.sites)
        action = logical_action(code_of(patch.lattice), trusted(step.symplectic, step.shift))
        left = "".join(owed.pop(qubit, "I") for qubit in qubits)
        tableau = action.tableau().then(stim.PauliString(left).to_tableau())
        changes: dict[str, Any] = {"software_pauli": left if schedule.pauli_frame else None}
        found.append(dataclasses.replace(step, qubits=qubits, tableau=tableau, **changes))
    return tuple(reversed(found))
