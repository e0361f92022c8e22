"""Random logical steps, with the lifts that compilers need: drawn in a kernel, or on the host."""

import abc
import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..lattice import automorphisms
from ..lattice.action import LatticeGate, base_phases, phases, with_phases
from ..lattice.lattice import Lattice
from ..lifts.descent import descend
from ..lifts.table import LiftTable, lift_table
from ..lifts.table_search import lattice_cost
from ..support.errors import InputError
from ..support.numerics import cast, random_words
from .gates import lift_labels
from .protocol import Gates, OwnGates, given_sequences, implementations
from .registry import GATE_SETS
from .uniform import random_labels

# Products of two matrices with entries up to this are exact in float64.
_LARGEST_EXACT_ENTRY = 2**26
_SURELY_SHORT = 100


class Step(eqx.Module):
    """One logical gate: its base implementation U0, and the lift of the product up to it."""

    gate: LatticeGate
    product: LatticeGate


class Steps(eqx.Module):
    """The steps of one sequence, as a kernel sees them. Time counts from zero."""

    @abc.abstractmethod
    def draw(self, product: LatticeGate, time: Int[Array, ""], key: PRNGKeyArray) -> Step:
        """The random step at `time`, given the lifted product so far."""

    @abc.abstractmethod
    def interleave(self, product: LatticeGate, time: Int[Array, ""]) -> Step:
        """The fixed gate that follows the random step at `time`."""

    @abc.abstractmethod
    def undo(self, product: LatticeGate, time: Int[Array, ""]) -> LatticeGate:
        """The base implementation of the inverse of the steps before `time`."""

    def bank(self, banked: LatticeGate, product: LatticeGate) -> LatticeGate:
        """The steps before a restart of the product, given those before the last one."""
        return banked

    @abc.abstractmethod
    def undo_banked(self, banked: LatticeGate, product: LatticeGate, time: Array) -> Step:
        """The inverse of all the steps, and the product since the last restart that it leaves."""


def relift(table: LiftTable, gate: LatticeGate, lattice: Lattice) -> LatticeGate:
    """The table's implementation of the logical gate that `gate` performs."""
    return with_phases(table.lift(gate.matrix), phases(gate, lattice), lattice)


class TableSteps(Steps):
    """Draws from the whole logical group, or from `listed` gates, by table look-ups."""

    lattice: Lattice = eqx.field(static=True)
    table: LiftTable
    listed: LatticeGate | None
    interleaved: LatticeGate | None = None

    def draw(self, product: LatticeGate, time: Array, key: PRNGKeyArray) -> Step:
        return self._step(self._gate(key), product)

    def interleave(self, product: LatticeGate, time: Array) -> Step:
        assert self.interleaved is not None
        return self._step(self.interleaved, product)

    def _step(self, gate: LatticeGate, product: LatticeGate) -> Step:
        return Step(gate, relift(self.table, gate @ product, self.lattice))

    def undo(self, product: LatticeGate, time: Array) -> LatticeGate:
        return relift(self.table, product.inverse(self.lattice), self.lattice)

    def bank(self, banked: LatticeGate, product: LatticeGate) -> LatticeGate:
        return self._step(product, banked).product

    def undo_banked(self, banked: LatticeGate, product: LatticeGate, time: Array) -> Step:
        return Step(self.undo(self.bank(banked, product), time), self.undo(banked, time))

    def _gate(self, key: PRNGKeyArray) -> LatticeGate:
        # Every modulus is below 2^16, which keeps the bias of a remainder under 2e-5.
        first, second = random_words(key)
        if self.listed is not None:
            return self.listed[(first % len(self.listed.shift)).astype(jnp.int32)]
        table, d = self.table, self.lattice.d
        count = len(table.rotations)
        number = (first % len(table.packed)) * count + second % count
        matrix = table.member(number.astype(jnp.int32))
        powers = (
            (second // count) // np.cumprod([1, *d[:-1]]).astype(np.uint32) % d.astype(np.uint32)
        )
        pauli = powers.astype(matrix.dtype) / d.astype(matrix.dtype)
        return with_phases(matrix, base_phases(matrix, self.lattice) + pauli, self.lattice)


class GivenSteps(Steps):
    """Steps that the host has drawn, for the times from `start` on."""

    steps: Step
    inverses: LatticeGate
    start: Int[Array, ""]
    interleaved: Step | None = None
    # Where the product restarts, what each of the `inverses` leaves of it.
    remainders: LatticeGate | None = None

    def draw(self, product: LatticeGate, time: Array, key: PRNGKeyArray) -> Step:
        return jax.tree.map(lambda part: part[time - self.start], self.steps)

    def interleave(self, product: LatticeGate, time: Array) -> Step:
        return jax.tree.map(lambda part: part[time - self.start], self.interleaved)

    def undo(self, product: LatticeGate, time: Array) -> LatticeGate:
        return self.inverses[time - self.start]

    def undo_banked(self, banked: LatticeGate, product: LatticeGate, time: Array) -> Step:
        assert self.remainders is not None
        return Step(self.undo(product, time), self.remainders[time - self.start])


def listed_gates(lattice: Lattice, gates: Gates) -> LatticeGate | None:
    if isinstance(gates, OwnGates):
        return implementations(lattice, gates.actions)
    listing = GATE_SETS[gates]
    if not lattice.logical_pairs:
        raise InputError("This code holds no logical qudit, so there are no gates to draw.")
    return listing(lattice)


@functools.lru_cache(maxsize=32)
def require_short_lifts(lattice: Lattice, gates: Gates) -> None:
    """Refuse qudits so large that a typical first step would overflow, and every curve with it."""
    if max(lattice.dims) <= _SURELY_SHORT or listed_gates(lattice, gates) is not None:
        return
    labels = random_labels(lattice.dims, np.random.default_rng(0), 9)
    typical = np.median(np.abs(lift_labels(lattice, labels)).max((1, 2)))
    if typical > _LARGEST_EXACT_ENTRY:
        raise InputError(
            f"At dimension {max(lattice.dims):,}, random Cliffords have implementations with "
            f"entries of about {typical:.0e}, too large for exact arithmetic. Use a smaller "
            "dimension, or the elementary gates."
        )


@functools.lru_cache(maxsize=8)
def table_steps(
    lattice: Lattice, gates: Gates, dtype: np.dtype, interleaved: OwnGates | None = None
) -> TableSteps | None:
    """None if the code has no table or the sequences are given, which needs a `HostSampler`."""
    listed, table = listed_gates(lattice, gates), lift_table(lattice)
    if table is None or given_sequences(gates):
        return None
    steps = TableSteps(lattice, table, listed, _only(lattice, interleaved))
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, cast(steps, dtype))


def _only(lattice: Lattice, gate: OwnGates | None) -> LatticeGate | None:
    return None if gate is None else implementations(lattice, gate.actions)[0]


class HostSampler:
    """Draws a batch of sequences step by step, for codes whose group is too large for a table.

    It also follows given sequences: those that are read at `length`. With `restart`, the product
    starts again after every so many steps.
    """

    def __init__(
        self,
        lattice: Lattice,
        gates: Gates,
        seed: int,
        indices: Sequence[int],
        interleaved: OwnGates | None = None,
        length: int = 0,
        restart: int = 0,
    ) -> None:
        require_short_lifts(lattice, gates)
        self.lattice, self.listed = lattice, listed_gates(lattice, gates)
        self.interleaved, own = _only(lattice, interleaved), given_sequences(gates)
        self._choices = own.choices(length)[np.array(indices) % own.count] if own else None
        self.generators = [np.random.default_rng([seed, int(index)]) for index in indices]
        identity = LatticeGate.identity(lattice)
        self.product = jax.tree.map(lambda part: np.stack([part] * len(indices)), identity)
        self._restart, self._banked, self._identity = restart, self.product, self.product
        self.time, self._queue = 0, np.zeros((len(indices), 0, *identity.matrix.shape), np.int64)

    def advance(self) -> GivenSteps:
        """The next step of each sequence."""
        gate = self._gate()
        given = self._given(self._follow(gate), self.time)
        if self.interleaved is not None:
            fixed = self.interleaved[None][np.zeros(len(self.generators), int)]
            following = self._given(self._follow(fixed), self.time).steps
            given = dataclasses.replace(given, interleaved=following)
        self.time += 1
        if self._restart and not self.time % self._restart:
            self._banked, self.product = self._after(self.product, self._banked), self._identity
        return given

    def _follow(self, gate: LatticeGate) -> LatticeGate:
        self.product = self._after(gate, self.product)
        return gate

    def _after(self, gate: LatticeGate, product: LatticeGate) -> LatticeGate:
        moved, lattice = gate @ product, self.lattice
        # The product of two long lifts may be past the floats' exact range; their labels are not.
        labels = self._label(gate.matrix) @ self._label(product.matrix)
        matrix = lift_labels(lattice, labels % lattice.d[:, None]).astype(float)
        if self.listed is not None and lift_table(lattice) is None:
            kept = descend(moved.matrix.astype(np.int64), lattice.dims, lattice.basis.T)
            better = lattice_cost(kept, lattice) < lattice_cost(matrix, lattice) + 1e-9
            matrix = np.where(better[:, None, None], kept, matrix)
        return with_phases(matrix, phases(moved, lattice), lattice)

    def closing(self) -> GivenSteps:
        """The inverse of each sequence so far."""
        if not self._restart:
            return self._given(self._undone(self.product), self.time)
        given = self._given(self._undone(self._after(self.product, self._banked)), self.time)
        return dataclasses.replace(given, remainders=self._undone(self._banked)[:, None])

    def _undone(self, product: LatticeGate) -> LatticeGate:
        inverse = product.inverse(self.lattice)
        return with_phases(self._lift(inverse.matrix), phases(inverse, self.lattice), self.lattice)

    def _given(self, gate: LatticeGate, time: int) -> GivenSteps:
        step, inverse = jax.tree.map(lambda part: part[:, None], (Step(gate, self.product), gate))
        return GivenSteps(step, inverse, jnp.full(len(self.generators), time, jnp.int32))

    def _lift(self, matrices: np.ndarray) -> np.ndarray:
        return lift_labels(self.lattice, self._label(matrices)).astype(float)

    def _label(self, matrices: np.ndarray) -> np.ndarray:
        return automorphisms.label(matrices.astype(np.int64), self.lattice.dims)

    def _gate(self) -> LatticeGate:
        lattice = self.lattice
        if self.listed is not None:
            if self._choices is not None:
                return self.listed[self._choices[:, self.time]]
            return self.listed[
                np.array([g.integers(len(self.listed.shift)) for g in self.generators])
            ]
        if not self._queue.shape[1]:
            self._queue = np.array([random_labels(lattice.dims, g, 64) for g in self.generators])
        labels, self._queue = self._queue[:, 0], self._queue[:, 1:]
        matrix = lift_labels(lattice, labels).astype(float)
        paulis = np.array([g.integers(lattice.d) for g in self.generators]) / lattice.d
        return with_phases(matrix, base_phases(matrix, lattice) + paulis, lattice)
