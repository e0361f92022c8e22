"""A Clifford circuit as the readers hand it to the compilers."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import stim

from ..support.errors import InputError
from .instructions import Basis, Correct, Gate, Measurement, PauliNoise, Program, Reset
from .limits import MAX_OPERATIONS, MAX_QUBITS, check_operations
from .program import Counts, all_gates, all_measurements, counts, renumbered, used_qubits, written
from .shape import Shape
from .stim_writer import to_stim


@dataclass(frozen=True)
class Circuit:
    """A Clifford circuit. Qubits keep the source's numbers; `compact` closes the gaps.

    `program` holds all of it. A plain circuit (`is_plain`) is a product-state preparation, then
    gates, then one readout, and the constructor makes one of those.

    Attributes:
        qubits: The number of qubits, used or not.
        gates: The gates, in time order, with loops unrolled.
        measurements: The measurements of single qubits, in record order. Each has the source's
            `record` number and classical `bit`.
        preparations: For each qubit, the Pauli whose +1 eigenstate it starts in.
        labels: The source's name for each qubit.
        notices: What was skipped, merged or rounded while reading.
    """

    qubits: int
    gates: tuple[Gate, ...]
    measurements: tuple[Measurement, ...]
    preparations: tuple[Basis, ...]
    labels: tuple[str, ...]
    notices: tuple[str, ...]

    @cached_property
    def program(self) -> Program:
        """Every instruction in time order, with loops kept. Each qubit starts in |0>."""
        resets = [Reset(q, basis, "") for q, basis in enumerate(self.preparations) if basis != "Z"]
        return (*resets, *self.gates, *self.measurements)

    @cached_property
    def counts(self) -> Counts:
        """The numbers of instructions, gates, records, detectors, ticks and observables."""
        return counts(self.program)

    @cached_property
    def used_qubits(self) -> tuple[int, ...]:
        """The qubits that some instruction acts on, in ascending order."""
        return used_qubits(self.program)

    @property
    def obstacle(self) -> str | None:
        """Why the circuit is not plain, such as "applies feed-forward (line 4)", or None."""
        return None

    @property
    def is_plain(self) -> bool:
        """Whether the circuit only prepares, applies gates, and reads each qubit at most once."""
        return self.obstacle is None

    def compact(self) -> "Circuit":
        """The circuit on its used qubits alone: qubit k there is `used_qubits[k]` here.

        >>> gk.read_circuit(stim.Circuit("CX 40 7")).compact().labels
        ('7', '40')
        """
        used = self.used_qubits
        if len(used) in (0, self.qubits):
            return self
        program = renumbered(self.program, {qubit: k for k, qubit in enumerate(used)})
        labels = tuple(map(self.label, used))
        return circuit_of(program, len(used), labels.__getitem__, self.notices)

    def label(self, qubit: int) -> str:
        return self.labels[qubit]

    def to_stim(self) -> stim.Circuit:
        """The same circuit in Stim, with the same qubits and records."""
        return to_stim(self.program)

    def tableau(self) -> stim.Tableau:
        """The signed tableau of all the gates together."""
        total = stim.Tableau(self.qubits)
        # Prepending touches only the gate's own rows; appending would touch every row.
        for gate in reversed(self.gates):
            total.prepend(gate.tableau, gate.qubits)
        return total

    def __repr__(self) -> str:
        return (
            f"<Circuit: {self.qubits} qubits, {len(self.gates)} gates, "
            f"{len(self.measurements)} measurements>"
        )


class _ProgramCircuit(Circuit):
    """A circuit that the fields do not describe, or that is too large to list them unasked."""

    _name: Callable[[int], str]
    _shape: Shape

    def __init__(
        self, program: Program, qubits: int, label: Callable[[int], str], notices: tuple[str, ...]
    ) -> None:
        vars(self).update(
            program=program, qubits=qubits, notices=notices, _name=label, _shape=Shape(program)
        )

    @cached_property
    def gates(self) -> tuple[Gate, ...]:  # type: ignore[override]
        check_operations(self.counts.gates, "when `gates` lists them; `program` keeps the loops")
        return tuple(all_gates(self.program))

    @cached_property
    def measurements(self) -> tuple[Measurement, ...]:  # type: ignore[override]
        total = sum(times for i, times in written(self.program) if isinstance(i, Measurement))
        check_operations(total, "when `measurements` lists them; `program` keeps the loops")
        return tuple(all_measurements(self.program))

    @cached_property
    def preparations(self) -> tuple[Basis, ...]:  # type: ignore[override]
        return tuple(self._shape.preparations.get(q, "Z") for q in range(self.qubits))

    @cached_property
    def labels(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(map(self._name, range(self.qubits)))

    @cached_property
    def obstacle(self) -> str | None:  # type: ignore[override]
        if self._shape.obstacle:
            return self._shape.obstacle
        for instruction, _ in written(self.program):
            if isinstance(instruction, Correct):
                return f"asks for a correction ({instruction.location})"
            if isinstance(instruction, PauliNoise) or getattr(instruction, "flip", None):
                return f"has Pauli noise ({instruction.location})"  # type: ignore[union-attr]
        if self.counts.gates > MAX_OPERATIONS:
            return f"expands past the limit of {MAX_OPERATIONS:,} gates"
        return None

    def label(self, qubit: int) -> str:
        return self._name(qubit)

    def tableau(self) -> stim.Tableau:
        if self._shape.obstacle:
            raise InputError(
                f"The circuit {self._shape.obstacle}, so it has no tableau. Simulate `to_stim()`."
            )
        if self.qubits > MAX_QUBITS:
            raise InputError(
                f"A tableau of {self.qubits:,} qubits is past the limit of {MAX_QUBITS:,}. "
                "Use `compact().tableau()`."
            )
        return super().tableau()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ProgramCircuit) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple:
        return self.qubits, self.program, tuple(map(self._name, self.used_qubits)), self.notices

    def __repr__(self) -> str:
        return (
            f"<Circuit: {self.qubits} qubits, {self.counts.gates} gates, "
            f"{self.counts.records} measurements>"
        )


def circuit_of(
    program: Program, qubits: int, label: Callable[[int], str] = str, notices: tuple[str, ...] = ()
) -> Circuit:
    """The circuit that runs a program. `label` names a qubit."""
    circuit = _ProgramCircuit(program, qubits, label, notices)
    if not circuit.is_plain or qubits > MAX_QUBITS:
        return circuit
    plain = Circuit(*(getattr(circuit, field.name) for field in fields(Circuit)))
    # Not a field, so that `dataclasses.replace` never pairs new gates with the old program.
    vars(plain)["program"] = program
    return plain
