"""Decoders that measure every stabilizer: post-selected, or corrected to the closest point."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..lattice.action import modulo
from ..lattice.lattice import Lattice
from ..numerics import cast, matmul
from ..states.blocks import weyl_structure
from ..states.estimate import Estimate
from ..states.state import GridState
from ..states.weighted import Weights, weighted_sum
from .base import Decoder, certain, combine, jackknife
from .cells import Cell, rule_count, voronoi_cells
from .quadrature import Homodyne


class _CosetWeights(Weights):
    """Sums chi over the cosets of the stabilizers in the dual lattice, with the Paulis' phases.

    Outputs are (real, imaginary) by coset and rule, or, for `z_only`, the sums over the cosets of
    all logical Zs and over the stabilizers alone.
    """

    lattice: Lattice = eqx.field(static=True)
    z_only: bool = eqx.field(static=True)
    cells: tuple[Cell, ...]

    @property
    def strides(self) -> np.ndarray:
        n = self.lattice.modes
        return np.where(self.z_only & (np.arange(2 * n) < n), self.lattice.d, 1)

    def _coordinates(self, k: list[Array]) -> list[Array]:
        return [values * stride for values, stride in zip(k, self.strides.tolist(), strict=True)]

    def phase(self, k: list[Array]) -> Array:
        a, lattice = self._coordinates(k), self.lattice
        phase = sum(x * g for x, g in zip(a, (lattice.gauge / lattice.d).tolist(), strict=True))
        for j, d in enumerate(lattice.dims):
            phase -= modulo(a[j] * a[lattice.modes + j], 2 * d) / (2 * d)
        return phase

    def reduce(self, k: list[Array], real: Array, imag: Array) -> Array:
        a, coset = self._coordinates(k), jnp.zeros_like(real)
        for values, d in zip(a, self.lattice.d.tolist(), strict=True):
            coset = coset * d + modulo(values, d)
        weights = jnp.ones_like(real)[:, None]
        for cell in self.cells:
            weights = weights * cell.transform(jnp.stack([a[axis] for axis in cell.axes], axis=1))
        parts = jnp.stack([real, jnp.where(coset == 0, real, 0) if self.z_only else imag], axis=1)
        terms = weights[:, :, None] * parts[:, None, :]
        if self.z_only:
            return terms.sum(0).ravel()
        cosets = math.prod(self.lattice.dims) ** 2
        return jax.ops.segment_sum(terms, coset.astype(jnp.int32), cosets).swapaxes(0, 1).ravel()


def _normalised(
    state: GridState, weights: _CosetWeights, finish: Any, tolerance: Array, samples: Any, key: Any
) -> Estimate:
    """`finish(sums)` is the result before normalisation, and the total probability."""
    rules, dtype = rule_count(weights.cells), tolerance.dtype
    vectors = cast(state.code.dual_generators, dtype) * weights.strides[:, None].astype(dtype)
    # Sums with unit weights are long, so their blocks need a finer tolerance.
    sums = weighted_sum(
        state, vectors, weights, tolerance / 64**state.modes, samples=samples, key=key
    )

    def ratio(outputs: Array) -> Array:
        value, total = finish(outputs)
        return value / total

    by_rule = sums.values.mean(0).reshape(rules, -1)
    total = finish(by_rule.mean(0))[1]
    bound = jnp.where(total > sums.bound, 2 * sums.bound / (total - sums.bound), jnp.inf)
    estimate = combine(lambda outputs: ratio(outputs.reshape(rules, -1).mean(0)), sums, bound)
    if rules == 1:
        return estimate
    return Estimate(
        estimate.value, estimate.bound, jnp.hypot(estimate.stderr, jackknife(ratio, by_rule))
    )


class SyndromeDecoder(Decoder):
    """A decoder that leaves a logical density matrix."""

    def _cells(self, state: GridState, dtype: np.dtype) -> tuple[Cell, ...]:
        return ()

    def all_zero(self, state: GridState, tolerance: Array, key: PRNGKeyArray | None) -> Estimate:
        """The first diagonal entry of the logical density matrix."""
        dimension = state.code.dimension
        if dimension == 1:
            return certain(tolerance)
        weights = _CosetWeights(state.code._lattice, True, self._cells(state, tolerance.dtype))
        return _normalised(
            state,
            weights,
            lambda sums: (sums[0] / dimension, sums[1]),
            tolerance,
            self.samples,
            key,
        )

    def _density(self, state: GridState, tolerance: Array, key: PRNGKeyArray | None) -> Estimate:
        lattice, dimension = state.code._lattice, state.code.dimension
        shifted, fourier = weyl_structure(lattice.dims)

        def finish(sums: Array) -> tuple[Array, Array]:
            paulis = jax.lax.complex(sums[::2], sums[1::2]).reshape(dimension, dimension)
            bands = matmul(paulis, fourier.conj().T.astype(paulis.dtype)) / dimension
            density = jnp.zeros_like(bands).at[np.arange(dimension)[None], shifted].set(bands)
            # Half of the lattice was summed twice; the other half is its conjugate.
            return (density + density.conj().T) / 2, sums[0]

        weights = _CosetWeights(lattice, False, self._cells(state, tolerance.dtype))
        return _normalised(state, weights, finish, tolerance, self.samples, key)


class Projector(SyndromeDecoder):
    """Project onto the ideal code space: the logical state given a trivial syndrome."""

    name: ClassVar[str] = "projector"


class ClosestPoint(SyndromeDecoder):
    """Measure the syndrome ideally, and undo the shortest displacement that explains it."""

    name: ClassVar[str] = "closest-point"

    def _cells(self, state: GridState, dtype: np.dtype) -> tuple[Cell, ...]:
        return voronoi_cells(state.code, dtype)

    def all_zero(self, state: GridState, tolerance: Array, key: PRNGKeyArray | None) -> Estimate:
        """A true probability."""
        if state.code._deformation is None and state.code._lattice.is_rectangular:
            # The cell is a box along the Paulis, so each logical Z is decoded on its own.
            return Homodyne(samples=self.samples).all_zero(state, tolerance, key)
        return super().all_zero(state, tolerance, key)
