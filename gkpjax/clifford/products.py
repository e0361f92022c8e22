"""Random Clifford sequences, drawn by their running products.

The products of independent uniform gates are themselves independent and uniform. So each is drawn
directly, and the gate between two of them is worked out only for a compiler that needs it.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from ..lattice.action import LatticeGate, base_phases, with_phases
from ..lattice.lattice import Lattice
from ..lifts.pool import PART_SIZE, LiftPool, lift_pool
from ..support.draws import PARTS, lot_of, sequence_key, step_keys
from ..support.numerics import cast, matmul, random_words
from .steps import Step, Steps, TableSteps, relift


def _with_pauli(matrix: Array, pauli: Array, lattice: Lattice) -> LatticeGate:
    """A uniform `pauli` gives uniform signs. The shift need not be the shortest."""
    if lattice.gauge.any() or (lattice.d % 2).any():
        pauli = pauli + with_phases(matrix, base_phases(matrix, lattice), lattice).shift
    return LatticeGate(matrix, pauli)


class TableProducts(TableSteps):
    def draw(self, product: LatticeGate, time: Array, key: PRNGKeyArray, lot: Array) -> Step:
        following = _with_pauli(*self._uniform(key), self.lattice)
        gate = following @ product.inverse(self.lattice)
        return Step(relift(self.table, gate, self.lattice), following)


class PoolProducts(Steps):
    """Its gates have the right logical action, but are not base implementations."""

    knows_squeezing: ClassVar[bool] = True
    lattice: Lattice = eqx.field(static=True)
    pool: LiftPool

    def product(
        self, time: Int[Array, ""], key: PRNGKeyArray, lot: UInt32[Array, ""]
    ) -> tuple[LatticeGate, Array]:
        """The product after the step at `time`, and its squeezing."""
        pool, dtype, d = self.pool, self.pool.squeezing.dtype, self.lattice.d.astype(np.uint32)
        # In turn, so that no lift comes twice before all have come once.
        slot = (lot // PARTS + time.astype(jnp.uint32)) % PART_SIZE
        number = (lot % PARTS * PART_SIZE + slot).astype(jnp.int32)
        turns = (random_words(key) % len(pool.rotations)).astype(jnp.int32)
        factors = pool.rotations[turns[0]], pool.lifts[number], pool.rotations[turns[1]]
        matrix = matmul(*(factor.astype(dtype) for factor in factors))
        powers = jax.vmap(lambda axis: random_words(jax.random.fold_in(key, axis))[0])(
            np.arange(len(d), dtype=np.uint32)
        )
        pauli = (powers % d).astype(dtype) / d.astype(dtype)
        return _with_pauli(matrix, pauli, self.lattice), pool.squeezing[number]

    def draw(self, product: LatticeGate, time: Array, key: PRNGKeyArray, lot: Array) -> Step:
        following, squeezing = self.product(time, key, lot)
        return Step(following @ product.inverse(self.lattice), following, squeezing)

    def undo(self, product: LatticeGate, time: Array) -> LatticeGate:
        return product.inverse(self.lattice)


@functools.lru_cache(maxsize=8)
def pool_products(lattice: Lattice, dtype: np.dtype) -> PoolProducts:
    with jax.ensure_compile_time_eval():
        steps = cast(PoolProducts(lattice, lift_pool(lattice)), dtype)
        return jax.tree.map(jnp.asarray, steps)


def products_on_host(lattice: Lattice, seed: int, indices: Sequence[int], time: int) -> LatticeGate:
    """What a kernel draws from the pool for these sequences."""
    where = np.array(seed, np.uint32), np.array(indices, np.uint32), np.array(time, np.int32)
    with jax.ensure_compile_time_eval():
        drawn = _products(pool_products(lattice, jnp.result_type(float)), *where)
    return jax.tree.map(lambda part: np.asarray(part, float), drawn)


@eqx.filter_jit
def _products(steps: PoolProducts, seed: Any, indices: Any, time: Any) -> LatticeGate:
    def one(index: Array) -> LatticeGate:
        key = sequence_key(seed, index)
        return steps.product(time, step_keys(key, time)[0], lot_of(key, index))[0]

    return jax.vmap(one)(indices)
