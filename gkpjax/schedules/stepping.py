"""Describes the moves of a compiler as steps in phase space."""

import numpy as np

from ..circuits.instructions import Gate
from ..compilers.sites.hardware import squeezing_db
from ..compilers.sites.layout import Move, in_phase_space
from ..compilers.sites.tracking import Metrics
from ..lattice.lattice import Lattice, frozen
from .step import ScheduleStep

UNTRACKED = Metrics(None, None, None, False)


def pauli_letters(shift: np.ndarray, lattice: Lattice) -> str:
    """The Pauli on each qubit that a shift by a vector of the dual lattice applies."""
    powers = np.round(shift * lattice.d).astype(np.int64) % lattice.d
    xs, zs = powers.reshape(2, -1)[:, list(lattice.logical_pairs)]
    return "".join("IXZY"[index] for index in xs + 2 * zs)


class Steps:
    """Makes steps. Equal ones share their arrays."""

    def __init__(self, pauli_frame: bool) -> None:
        self.pauli_frame = pauli_frame
        self._physical: dict[tuple, tuple[np.ndarray, np.ndarray, float, float]] = {}

    def of(self, gate: Gate, wanted: Move, applied: Move, metrics: Metrics) -> ScheduleStep:
        """`applied` is `wanted`, less any Pauli that is left to software."""
        patch, (matrix, shift) = applied.patch, (applied.gate.matrix, applied.gate.shift)
        key = patch.lattice, hash(matrix.tobytes()), shift.tobytes()
        shape = in_phase_space(matrix, patch.lattice)
        shape = np.where(np.abs(shape) < 1e-13, 0.0, shape)
        if key not in self._physical or not np.array_equal(self._physical[key][0], shape):
            moved = shift @ patch.lattice.basis
            moved = frozen(np.where(np.abs(moved) < 1e-13, 0.0, moved))
            sizes = float(squeezing_db(shape)), float(np.linalg.norm(moved))
            self._physical[key] = frozen(shape), moved, *sizes
        left = pauli_letters(wanted.gate.shift - shift, patch.lattice) if self.pauli_frame else None
        where = gate.name, gate.qubits, gate.location, patch.labels
        return ScheduleStep(
            *where, *self._physical[key], *metrics, tableau=gate.tableau, software_pauli=left
        )
