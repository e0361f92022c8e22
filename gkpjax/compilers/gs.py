"""The Gaussian stabilizer compiler: the paper's Algorithm 1."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .. import checks
from ..clifford.coordinates import to_physical, undeformed
from ..gaussian.envelope import displacement_metric, squeezing_cost, squeezing_metric
from ..gaussian.operation import Gaussian, require_single
from ..lattice.action import LatticeGate
from ..lattice.code import Code, require_code
from ..numerics import AnyArray, cast, float_dtype, matmul, matvec, transpose
from .base import BuiltinCompiler
from .screening import on_selected
from .walks import walks

_UNSCREENED = 64
_SLOTS = 16


class GaussianStabilizer(BuiltinCompiler):
    """Precede each gate by the walk of at most `walk_length` stabilizer generators that leaves the
    least squeezing, Tr ln^2(M M^T), and among ties the least displacement."""

    name: ClassVar[str] = "gs"
    walk_length: int = eqx.field(static=True)
    _gates: LatticeGate
    _matrix_of: Int[AnyArray, " gates"]
    _matrices: Float[AnyArray, "matrices dim dim"]
    _left: Float[AnyArray, "left dim dim"]
    _right: Float[AnyArray, "right dim dim"]
    _factors: Int[AnyArray, " matrices"]

    def __init__(self, code: Code, *, walk_length: int = 2) -> None:
        self.code, self.walk_length = code, checks.integer("walk_length", walk_length, 0, 32)
        found = walks(require_code(code), self.walk_length)
        self._gates, self._matrix_of, self._factors = found.gates, found.matrix_of, found.factors
        self._matrices, self._left, self._right = (
            to_physical(undeformed(code), LatticeGate(matrices, matrices[:, 0])).symplectic
            for matrices in (found.matrices, found.left, found.right)
        )

    def _advance(
        self, code: Code, envelope: LatticeGate, gate: LatticeGate, lifted: Any, key: PRNGKeyArray
    ) -> LatticeGate:
        before, after = to_physical(code, envelope).symplectic, to_physical(code, gate).symplectic
        tied = _ties(self._squeezing(before, after))[self._matrix_of]

        def displacement(index: Array) -> Array:
            walk = self._gates[index]
            moved = (
                matvec(gate.matrix, matvec(walk.matrix, envelope.shift) + walk.shift) + gate.shift
            )
            return jnp.sum(to_physical(code, LatticeGate(gate.matrix, moved)).shift ** 2, axis=-1)

        if len(tied) <= 2 * _UNSCREENED:
            distances = jnp.where(tied, displacement(np.arange(len(tied))), jnp.inf)
        else:
            distances = on_selected(displacement, tied, 2 * _SLOTS)
        best = jnp.where(
            _ties(distances), np.arange(len(tied), dtype=np.int32), len(tied) - 1
        ).min()
        return gate @ (self._gates[best] @ envelope)

    def _squeezing(self, before: Array, after: Array) -> Float[Array, " matrices"]:
        """The cost of every walk that could be best or tie with the best; infinity for the rest."""

        def cost(index: Array) -> Array:
            return squeezing_cost(matmul(after, self._matrices[index], before))

        modes, count = len(before) // 2, len(self._matrices)
        if count <= _UNSCREENED:
            return cost(np.arange(count))
        # Tr[M M^T] of every walk is an inner product between its two halves.
        left, right = matmul(after, self._left), matmul(self._right, before)
        upper = np.triu_indices(2 * modes)
        twice = np.where(upper[0] == upper[1], 1, 2).astype(before.dtype)
        outer = matmul(transpose(left), left)[:, *upper] * twice[None]
        inner = matmul(right, transpose(right))[:, *upper]
        traces = matmul(outer, inner.T).ravel()[self._factors]
        # A given cost has its greatest trace when one mode takes all of the squeezing.
        least = jnp.where(traces == traces.min(), np.arange(count, dtype=np.int32), count - 1).min()
        reachable = cost(least) * (1 + 1e-3) + 1e-3
        ceiling = 2 * jnp.cosh(jnp.sqrt(reachable / 2)) + 2 * (modes - 1)
        rounding = 16 * jnp.finfo(traces.dtype).eps * jnp.abs(outer).max() * jnp.abs(inner).max()
        return on_selected(cost, traces <= ceiling + rounding, _SLOTS)

    def soft_cost(
        self,
        envelope: Gaussian,
        gate: Gaussian,
        *,
        temperature: ArrayLike,
        displacement_weight: ArrayLike = 0.0,
    ) -> Float[Array, ""]:
        """-T ln sum exp(-cost / T) over the walks: a differentiable form of the least cost.

        The cost is the squeezing metric after `gate`, plus `displacement_weight` times the
        displacement metric. `envelope` and `gate` may be any Gaussian operations.
        """
        require_single("envelope", envelope, self.code.modes)
        require_single("gate", gate, self.code.modes)
        heat = checks.strength("temperature", temperature, lambda t: t > 0, "positive")
        weight = checks.strength(
            "displacement_weight", displacement_weight, lambda w: w >= 0, "zero or positive"
        )
        dtype = float_dtype(envelope, gate, heat, weight, self.code)
        options, heat, weight = cast((to_physical(self.code, self._gates), heat, weight), dtype)
        results = gate @ options @ envelope
        costs = squeezing_metric(results) + weight * displacement_metric(results)
        return -heat * jax.nn.logsumexp(-costs / heat)


def _ties(costs: Array) -> Array:
    """The entries that equal the least, up to rounding."""
    least = costs.min()
    return costs <= least + (1e-9 if costs.dtype == np.float64 else 1e-5) * (1 + least)
