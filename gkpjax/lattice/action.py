"""Operations that preserve a code, in lattice coordinates, and their signed logical action.

Matrices hold integers as floats, so products stay exact on devices without 64-bit integers.
Every formula runs in NumPy on the host and in JAX inside kernels.
"""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..support.numerics import (
    AnyArray,
    aligned,
    matmul,
    matvec,
    namespace,
    row_sum,
    symplectic_inverse,
    times_omega,
    transpose,
    vecmat,
)
from .lattice import Lattice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LatticeGate:
    """The operation (M, shift) = (S^T W S^-T, S^T t), for the canonical basis S.

    Compiling makes several for each gate, and an `eqx.Module` takes a hundred times as long.
    """

    matrix: Float[AnyArray, "*batch dim dim"]
    shift: Float[AnyArray, "*batch dim"]

    def __matmul__(self, first: "LatticeGate") -> "LatticeGate":
        return LatticeGate(
            matmul(self.matrix, first.matrix), matvec(self.matrix, first.shift) + self.shift
        )

    def __getitem__(self, index: Any) -> "LatticeGate":
        return LatticeGate(self.matrix[index], self.shift[index])

    def inverse(self, lattice: Lattice) -> "LatticeGate":
        matrix = symplectic_inverse(self.matrix)
        if len(set(lattice.dims)) > 1:
            matrix, d = aligned(matrix, _like(lattice.d, matrix))
            matrix = namespace(matrix).round(matrix * d / transpose(d))
        return LatticeGate(matrix, -matvec(matrix, self.shift))

    @staticmethod
    def identity(lattice: Lattice) -> "LatticeGate":
        return LatticeGate(np.eye(2 * lattice.modes), np.zeros(2 * lattice.modes))


def join_gates(gates: list[LatticeGate]) -> LatticeGate:
    """Concatenate batches on the host."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *gates)


def _like(constant: np.ndarray, array: AnyArray) -> AnyArray:
    return constant.astype(array.dtype)


def _column_parity(matrix: AnyArray, lattice: Lattice) -> AnyArray:
    """sum_j D_j W[j, k] W[N + j, k] for each column k."""
    n = lattice.modes
    weights = _like(lattice.d[:n, None], matrix)
    return row_sum(operator.mul, weights * matrix[..., :n, :], matrix[..., n:, :])


def _unshifted_phases(matrix: AnyArray, lattice: Lattice) -> AnyArray:
    """The phase, in turns, that U_M alone gives the image of each Pauli."""
    d, gauge = _like(lattice.d, matrix), _like(lattice.gauge, matrix)
    phases = _column_parity(matrix, lattice) / (2 * d)
    if lattice.gauge.any():
        phases = phases + gauge - vecmat(gauge, matrix)
    return phases / d


def raw_phases(gate: LatticeGate, lattice: Lattice) -> Float[AnyArray, "*batch dim"]:
    """theta: Pauli k goes to exp(2 pi i theta_k) X^B[:N, k] Z^B[N:, k]. Not reduced mod 1."""
    d = _like(lattice.d, gate.matrix)
    pushed = vecmat(times_omega(gate.shift * d), gate.matrix)
    return _unshifted_phases(gate.matrix, lattice) - pushed / d


def phases(gate: LatticeGate, lattice: Lattice) -> Float[AnyArray, "*batch dim"]:
    """theta in [0, 1), rounded to the multiple of 1/2d that it must be."""
    steps = 2 * _like(lattice.d, gate.matrix)
    whole = namespace(gate.matrix, gate.shift).round(raw_phases(gate, lattice) * steps)
    return modulo(whole, steps) / steps


def modulo(integers: AnyArray, modulus: AnyArray) -> AnyArray:
    """The remainder of whole numbers held as floats; several times faster than `%` in kernels."""
    return integers - modulus * namespace(integers).floor((integers + 0.5) / modulus)


def base_phases(matrix: AnyArray, lattice: Lattice) -> Float[AnyArray, "*batch dim"]:
    """Phases with which `matrix` preserves the code. All others differ by multiples of 1/d."""
    d = _like(lattice.d, matrix)
    whole = namespace(matrix).round(_column_parity(matrix, lattice) / d) * (1 + d)
    return modulo(whole, 2 * d) / (2 * d)


def with_phases(
    matrix: AnyArray, wanted: AnyArray, lattice: Lattice, nudge: AnyArray | None = None
) -> LatticeGate:
    """`matrix`, followed by the shortest shift that gives it the `wanted` logical phases."""
    pulled = _unshifted_phases(matrix, lattice) - wanted
    pulled = pulled - namespace(pulled).round(pulled)
    return LatticeGate(matrix, shortest(matvec(matrix, -times_omega(pulled)), lattice, nudge))


def shortest(shift: AnyArray, lattice: Lattice, nudge: AnyArray | None = None) -> AnyArray:
    """The shortest shift equal to `shift` modulo stabilizers.

    Ties go to the side of `nudge`, a vector with entries of order one; by default, the positive.
    """
    xp = namespace(shift, nudge)
    if nudge is None:
        nudge = 1 / np.sqrt(np.arange(1, shift.shape[-1] + 1))
    bias = (1e-8 if shift.dtype == np.float64 else 2e-4) * _like(nudge, shift)
    shift = shift - xp.round(shift - bias)
    if lattice.is_rectangular:
        return shift
    return shift - closest_stabilizer(shift - bias, lattice.facets, lattice.basis)


def closest_stabilizer(point: AnyArray, facets: np.ndarray, basis: np.ndarray) -> AnyArray:
    """Coordinates of the lattice vector closest to `point`, by crossing one facet at a time."""
    xp = namespace(point)
    vectors = facets @ basis
    duals = _like(basis @ vectors.T / (vectors**2).sum(1), point)
    steps = xp.asarray(_like(facets, point))
    margin = 0.5 + 8 * np.finfo(point.dtype).eps

    def crossing(found: AnyArray) -> tuple[AnyArray, AnyArray]:
        along = matmul((point - found)[..., None, :], duals)[..., 0, :]
        worst = xp.abs(along).argmax(-1)
        amount = xp.take_along_axis(along, worst[..., None], axis=-1)
        return found, xp.where(xp.abs(amount) > margin, xp.round(amount), 0) * steps[worst]

    state = crossing(xp.zeros_like(point))
    if xp is np:
        while state[1].any():
            state = crossing(state[0] + state[1])
        return state[0]
    return jax.lax.while_loop(lambda s: jnp.any(s[1] != 0), lambda s: crossing(s[0] + s[1]), state)[
        0
    ]
