"""Homodyne detection of logical Paulis: which quadratures to read, and their zeros."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ..lattice.automorphisms import phase_space_indices
from ..lattice.code import Code
from ..lattice.lattice import Lattice
from ..support.numerics import AnyArray, matmul


def pauli(lattice: Lattice, qubit: int, basis: str) -> tuple[Int[np.ndarray, " 2"], float]:
    """(a, b) and a phase in turns, such that the Pauli is exp(2 pi i phase) T(a X + b Z).

    Y is along the shorter of X + Z and Z - X.
    """
    rows = phase_space_indices([lattice.logical_pairs[qubit]], lattice.modes)
    x, z = lattice.basis[rows]
    a, b = {"X": (1, 0), "Z": (0, 1), "Y": (-1 if x @ z > 1e-9 else 1, 1)}[basis]
    phase = lattice.gauge[rows] @ (a, b) / lattice.d[rows[0]] + (basis == "Y") * (1 - a) / 4
    return np.array([a, b]), float(phase)


def pauli_axes(
    code: Code, paulis: Sequence[tuple[int, str]] | None = None
) -> tuple[Float[AnyArray, "n dim"], Float[np.ndarray, " n"]]:
    """The translation and the phase of each (qudit, basis); by default, of every logical Z."""
    lattice = code.lattice
    if paulis is None:
        paulis = [(qudit, "Z") for qudit in range(len(lattice.logical_pairs))]
    powers, phases = np.zeros((len(paulis), 2, lattice.modes)), np.zeros(len(paulis))
    for index, (qudit, basis) in enumerate(paulis):
        powers[index, :, lattice.logical_pairs[qudit]], phases[index] = pauli(lattice, qudit, basis)
    return matmul(powers.reshape(-1, 2 * lattice.modes), code.dual_generators), phases
