"""One benchmarking sequence, as pure functions for a driver to loop and vmap.

Sequences of different lengths share their first steps: a walk advances once, and is closed by the
inverse gate at each length. After each step, the whole process so far is

    envelope after error,

where `envelope` is the exact product of the compiler's operations, and `error` is all the noise,
moved to before the gates. A walk keeps these invariants:

- `envelope` has the logical action of `product`, the least lift of the logical gates so far. If a
  compiler breaks that, the envelope's shift is NaN from then on.
- Its matrix holds integers that the float type represents exactly. Before that would fail, the walk
  is marked `saturated` and frozen.
- Its random numbers depend on (seed, index, time, purpose) alone. Stored runs are extended by that
  rule, so it cannot change.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..clifford.coordinates import to_physical, undeformed
from ..clifford.steps import Step, Steps
from ..compilers.base import Compiler, has_shortcut, step_as
from ..gaussian.envelope import squeezing_cost
from ..lattice.action import LatticeGate
from ..lattice.code import Code
from ..noise.channels import trusted_channel
from ..noise.step import Error, StepNoise
from ..states.state import GridState
from ..support.draws import fixed_draws, seed_key
from ..support.numerics import cast, congruence, matmul, matvec, row_sum, small_sum


class Walk(eqx.Module):
    """A sequence in progress. Metrics are (squeezing, displacement)."""

    key: PRNGKeyArray
    product: LatticeGate
    envelope: LatticeGate
    error: Error
    # The part of error.shift that the tracked frame undoes.
    drift: Float[Array, " dim"]
    # The envelope outgrew the float type, and was frozen.
    saturated: Bool[Array, ""]
    metrics: Float[Array, " 2"]
    peak_metrics: Float[Array, " 2"]


def sequence_key(seed: Any, index: Any) -> PRNGKeyArray:
    """A sequence depends on the seed and its index alone."""
    return jax.random.fold_in(seed_key(seed), index)


class Kernel(eqx.Module):
    """What all the sequences of one curve share."""

    code: Code
    compiler: Compiler
    noise: StepNoise
    with_metrics: bool = eqx.field(static=True)

    @property
    def is_exact(self) -> bool:
        return has_shortcut(type(self.compiler), "step_in_lattice")

    def start(self, key: PRNGKeyArray) -> Walk:
        dtype = self.noise.damping.excess.dtype
        identity = cast(LatticeGate.identity(self.code.lattice), dtype)
        error, zeros = self.noise.start(2 * self.code.modes, dtype), jnp.zeros(2, dtype)
        return Walk(key, identity, identity, error, identity.shift, jnp.array(False), zeros, zeros)

    def advance(self, steps: Steps | None, walk: Walk, time: Int[Array, ""]) -> Walk:
        """The walk after its random step at `time`."""
        keys = _step_keys(walk.key, time)
        idle = steps is None or not self.compiler.applies_gates
        step = Step(walk.product, walk.product) if idle else steps.draw(walk.product, time, keys[0])  # type: ignore[union-attr]
        return self._follow(walk, step, keys)

    def close(self, steps: Steps | None, walk: Walk, time: Int[Array, ""]) -> Walk:
        """The walk after the inverse of its `time` steps. `metrics` stay those before it."""
        identity = self.start(walk.key).product
        gate = identity if steps is None else steps.undo(walk.product, time)
        closed = self._follow(walk, Step(gate, identity), _step_keys(walk.key, time))
        return dataclasses.replace(closed, metrics=walk.metrics)

    def _follow(self, walk: Walk, step: Step, keys: tuple) -> Walk:
        # Exact choices are discrete. A user's compiler may have parameters to differentiate.
        compiler = jax.lax.stop_gradient(self.compiler) if self.is_exact else self.compiler
        choose = step_as("step_in_lattice", compiler)
        with fixed_draws():
            envelope = choose(
                undeformed(self.code), walk.envelope, step.gate, step.product, keys[1]
            )
        # Within this limit, the products of one more step are still exact.
        limit = 2.0**24 if envelope.matrix.dtype == np.float64 else 2.0**11
        size = small_sum(row_sum(jnp.square, envelope.matrix) + envelope.shift**2)
        saturated = walk.saturated | (size > limit**2)
        envelope = jax.tree.map(
            lambda old, new: jnp.where(saturated, old, new), walk.envelope, envelope
        )
        frame = to_physical(self.code, envelope)
        error = self.noise.in_frame(frame, keys[2]).after(walk.error)
        if self.noise.parts:
            saturated |= ~(small_sum(row_sum(jnp.square, error.excess)) < limit**2)
            error = jax.tree.map(lambda old, new: jnp.where(saturated, old, new), walk.error, error)
        drift = self.noise.drift(frame, walk.drift) if self.noise.parts else error.shift
        metrics = walk.metrics
        if self.with_metrics:
            metrics = jnp.stack([squeezing_cost(frame.symplectic), small_sum(frame.shift**2)])
        peak = jnp.maximum(walk.peak_metrics, metrics)
        return Walk(walk.key, step.product, envelope, error, drift, saturated, metrics, peak)

    def is_faithful(self, closed: Walk) -> Bool[Array, ""]:
        """Whether every step had the logical action of its gate."""
        return ~jnp.isnan(closed.envelope.shift).any()


def _step_keys(key: PRNGKeyArray, time: Array) -> tuple[PRNGKeyArray, ...]:
    """Keys for the gate, the compiler and the noise. Those that go unused cost nothing."""
    return tuple(jax.random.fold_in(key, 4 * time + purpose) for purpose in range(3))


def final_state(initial: GridState, closed: Walk, tracked: bool) -> GridState:
    """The state after a closed walk, in the lab frame or the tracked one."""
    error = closed.error
    if tracked:
        channel = trusted_channel(error.matrix(), error.covariance, error.shift - closed.drift)
        cancelled = initial.cancelled + jnp.trace(error.covariance)
        channel = channel @ initial.channel
        return dataclasses.replace(initial, channel=channel, cancelled=cancelled, slip=None)
    frame = to_physical(initial.code, closed.envelope)
    matrix = frame.symplectic
    channel = trusted_channel(
        matmul(matrix, error.matrix()),
        congruence(matrix, error.covariance),
        matvec(matrix, error.shift) + frame.shift,
    )
    drift = matvec(channel.X, initial.drift) + matvec(matrix, closed.drift) + frame.shift
    magnitude = jnp.trace(
        congruence(jnp.abs(matrix), jnp.abs(error.covariance) + jnp.abs(initial.channel.Y))
    )
    return GridState(
        initial.code,
        channel @ initial.channel,
        initial.blocks,
        frame @ initial.gates,
        drift,
        magnitude,
    )
