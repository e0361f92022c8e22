"""A Clifford circuit as the readers hand it to the compilers."""

from dataclasses import dataclass, field
from typing import Literal

import stim

Basis = Literal["X", "Y", "Z"]


@dataclass(frozen=True, slots=True)
class Gate:
    """One application of a Clifford gate.

    Qubit `k` of `tableau` is `qubits[k]`. Equal gates share one tableau: copy it to change it.
    """

    name: str
    qubits: tuple[int, ...]
    tableau: stim.Tableau = field(hash=False, repr=False)
    location: str


@dataclass(frozen=True, slots=True)
class Measurement:
    """The final measurement of one qubit. `inverted` says that the reported bit is flipped."""

    qubit: int
    basis: Basis
    inverted: bool
    location: str


@dataclass(frozen=True)
class Circuit:
    """Product-state preparation, then Clifford gates, then single-qubit measurements.

    Attributes:
        qubits: The number of qubits.
        gates: The gates, in time order.
        measurements: The final measurements, in record order.
        preparations: For each qubit, the Pauli whose +1 eigenstate it starts in.
        labels: The source's name for each qubit.
        notices: What was skipped or rounded while reading.
    """

    qubits: int
    gates: tuple[Gate, ...]
    measurements: tuple[Measurement, ...]
    preparations: tuple[Basis, ...]
    labels: tuple[str, ...]
    notices: tuple[str, ...]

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
