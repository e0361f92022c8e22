"""Logical Clifford gates, as signed maps of the Paulis."""

import dataclasses
from fractions import Fraction

import numpy as np
import stim

from ..gaussian.operation import Gaussian
from ..lattice import action, automorphisms
from ..lattice.code import Code, require_code
from ..lattice.lattice import Lattice
from ..support.errors import InputError, unknown_name
from .coordinates import code_preserving


@dataclasses.dataclass(frozen=True)
class LogicalAction:
    """A Clifford gate on qudits of dimensions `dims`, in exact numbers.

    Pauli k of (X_1..X_n, Z_1..Z_n) goes to exp(2 pi i phases[k]) times the product over j of
    `X_j^matrix[j][k] Z_j^matrix[n + j][k]`. `b @ a` applies `a` first.
    """

    dims: tuple[int, ...]
    matrix: tuple[tuple[int, ...], ...]
    phases: tuple[Fraction, ...]

    @property
    def is_identity(self) -> bool:
        """Whether every Pauli is fixed, sign included."""
        return self == from_arrays(self.dims, np.eye(len(self.phases)), np.zeros(len(self.phases)))

    def tableau(self) -> stim.Tableau:
        """The gate as a signed Stim tableau. It needs qubits."""
        if set(self.dims) - {2}:
            raise InputError(f"A Stim tableau needs qubits; this gate acts on qudits {self.dims}.")
        n = len(self.dims)
        images = np.array(self.matrix, dtype=bool).reshape(2 * n, 2 * n).T
        ys = (images[:, :n] & images[:, n:]).sum(1)
        signs = np.array(
            [(4 * phase - y) % 4 == 2 for phase, y in zip(self.phases, ys, strict=True)], bool
        )
        return stim.Tableau.from_numpy(
            x2x=images[:n, :n], x2z=images[:n, n:], z2x=images[n:, :n], z2z=images[n:, n:],
            x_signs=signs[:n], z_signs=signs[n:],
        )  # fmt: skip

    def __matmul__(self, first: "LogicalAction") -> "LogicalAction":
        if first.dims != self.dims:
            raise InputError(f"Cannot compose gates on qudits {self.dims} and {first.dims}.")
        if not self.dims:
            return self
        matrix, phases = compose(self.dims, _arrays(self), _arrays(first))
        return from_arrays(self.dims, matrix, phases)


Arrays = tuple[np.ndarray, np.ndarray]


def _arrays(gate: LogicalAction) -> Arrays:
    return np.array(gate.matrix, dtype=np.int64), np.array(gate.phases, dtype=float)


def compose(dims: tuple[int, ...], second: Arrays, first: Arrays) -> Arrays:
    """The (matrix, phases) of a product, batched, from the commutation rule Z X = omega X Z."""
    (outer, outer_phases), (inner, inner_phases) = second, first
    n, d = len(dims), automorphisms.doubled(dims)
    # crossing[i, j] is the phase of moving the Zs of image i past the Xs of image j.
    crossing = (outer[..., n:, :] / d[:n, None]).swapaxes(-1, -2) @ outer[..., :n, :]
    own = np.diagonal(crossing, axis1=-2, axis2=-1)[..., None] * (inner * (inner - 1) // 2)
    mutual = inner * (np.triu(crossing, 1) @ inner)
    phases = inner_phases + (outer_phases[..., None] * inner + own + mutual).sum(-2)
    return outer @ inner % d[:, None], np.round(phases * 2 * d) % (2 * d) / (2 * d)


def from_arrays(dims: tuple[int, ...], matrix: np.ndarray, phases: np.ndarray) -> LogicalAction:
    d = automorphisms.doubled(dims)
    entries = np.round(matrix).astype(np.int64) % d[:, None]
    exact = (
        Fraction(round(p * 2 * dk), 2 * dk) % 1 for p, dk in zip(phases, d.tolist(), strict=True)
    )
    return LogicalAction(tuple(dims), tuple(map(tuple, entries.tolist())), tuple(exact))


def from_tableau(tableau: stim.Tableau) -> LogicalAction:
    x2x, x2z, z2x, z2z, x_signs, z_signs = tableau.to_numpy()
    images = np.block([[x2x, x2z], [z2x, z2z]]).astype(np.int64)
    n = len(tableau)
    # Y = i X Z.
    phases = np.concatenate([x_signs, z_signs]) / 2 + (images[:, :n] * images[:, n:]).sum(1) / 4
    return from_arrays((2,) * n, images.T, phases)


def action_of(gate: action.LatticeGate, lattice: Lattice) -> LogicalAction:
    kept = automorphisms.phase_space_indices(lattice.logical_pairs, lattice.modes)
    label = automorphisms.label(np.rint(gate.matrix).astype(np.int64), lattice.dims)
    return from_arrays(
        lattice.logical_dims, label[np.ix_(kept, kept)], action.phases(gate, lattice)[kept]
    )


def logical_action(code: Code, operation: Gaussian) -> LogicalAction:
    """The signed logical gate that a Gaussian operation performs on the code.

    An operation that leaves the code space is refused, with the reason.

    Args:
        code: The GKP code.
        operation: A `Gaussian` on all its modes.

    >>> shear = gk.Gaussian([[1, 0], [1, 1]])
    >>> gk.logical_action(gk.square(), shear).tableau() == stim.Tableau.from_named_gate("S")
    True
    """
    lattice = require_code(code)
    gate = code_preserving(code, operation)
    if isinstance(gate, str):
        raise InputError(
            f"The operation does not preserve the code: {gate}. "
            "logical_gate gives implementations that do."
        )
    return action_of(gate, lattice)


_QUDIT_MATRICES = {
    **dict.fromkeys("IXYZ", ((1, 0), (0, 1))),
    "H": ((0, -1), (1, 0)),
    "S": ((1, 0), (1, 1)),
    "CX": ((1, 0, 0, 0), (1, 1, 0, 0), (0, 0, 1, -1), (0, 0, 0, 1)),
    "CZ": ((1, 0, 0, 0), (0, 1, 0, 0), (0, 1, 1, 0), (1, 0, 0, 1)),
    "SWAP": ((0, 1, 0, 0), (1, 0, 0, 0), (0, 0, 0, 1), (0, 0, 1, 0)),
}


def named_action(name: str, dimension: int) -> LogicalAction:
    """A Stim gate on qubits, or the generalisation of a few of them to qudits."""
    key = name.upper()
    if dimension == 2:
        gates = stim.gate_data().values()
        known = [
            alias
            for gate in gates
            if gate.is_unitary and "SPP" not in gate.name
            for alias in gate.aliases
        ]
        if key not in known:
            raise unknown_name("gate", name, sorted(known))
        return from_tableau(stim.Tableau.from_named_gate(key))
    if key not in _QUDIT_MATRICES:
        raise unknown_name("qudit gate", name, _QUDIT_MATRICES)
    matrix = np.array(_QUDIT_MATRICES[key])
    steps = {"X": (0, -1), "Y": (1, -1), "Z": (1, 0), "S": ((1 - dimension % 2) / 2, 0)}
    phases = np.array(steps.get(key, [0] * len(matrix))) / dimension
    return from_arrays((dimension,) * (len(matrix) // 2), matrix, phases)
