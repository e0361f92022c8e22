"""One benchmarking sequence, as pure functions for a driver to loop and vmap.

Sequences of different lengths share their first steps: a walk advances once, and is closed by the
inverse gate at each length.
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
from ..compilers.base import BuiltinCompiler, Compiler
from ..compilers.simple import IdleCompiler
from ..gaussian.envelope import squeezing_cost
from ..lattice.action import LatticeGate
from ..lattice.code import Code
from ..noise.channels import trusted_channel
from ..noise.propagation import Error, StepNoise
from ..states.state import GridState
from ..support.numerics import cast, congruence, matmul, matvec, row_sum, small_sum


class Walk(eqx.Module):
    """A sequence in progress. Metrics are (squeezing, displacement)."""

    key: PRNGKeyArray
    product: LatticeGate
    envelope: LatticeGate
    error: Error
    drift: Float[Array, " dim"]
    # The envelope outgrew the float type, and was frozen.
    saturated: Bool[Array, ""]
    metrics: Float[Array, " 2"]
    peak_metrics: Float[Array, " 2"]


def sequence_key(seed: Any, index: Any) -> PRNGKeyArray:
    """A sequence depends on the seed and its index alone."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)


class Kernel(eqx.Module):
    """What all the sequences of one curve share."""

    code: Code
    compiler: Compiler
    noise: StepNoise
    with_metrics: bool = eqx.field(static=True)

    def start(self, key: PRNGKeyArray) -> Walk:
        dtype = self.noise.damping.excess.dtype
        identity = cast(LatticeGate.identity(self.code.lattice), dtype)
        error, zeros = self.noise.start(2 * self.code.modes, dtype), jnp.zeros(2, dtype)
        return Walk(key, identity, identity, error, identity.shift, jnp.array(False), zeros, zeros)

    def advance(self, steps: Steps | None, walk: Walk, time: Int[Array, ""]) -> Walk:
        """The walk after its random step at `time`."""
        keys = _step_keys(walk.key, time)
        idle = steps is None or isinstance(self.compiler, IdleCompiler)
        step = Step(walk.product, walk.product) if idle else steps.draw(walk.product, time, keys[0])  # type: ignore[union-attr]
        return self._follow(walk, step, keys)

    def close(self, steps: Steps | None, walk: Walk, time: Int[Array, ""]) -> Walk:
        """The walk after the inverse of its `time` steps. `metrics` stay those before it."""
        identity = self.start(walk.key).product
        gate = identity if steps is None else steps.undo(walk.product, time)
        closed = self._follow(walk, Step(gate, identity), _step_keys(walk.key, time))
        return dataclasses.replace(closed, metrics=walk.metrics)

    def _follow(self, walk: Walk, step: Step, keys: tuple) -> Walk:
        anchor = undeformed(self.code)
        compiler = (
            jax.lax.stop_gradient(self.compiler)
            if isinstance(self.compiler, BuiltinCompiler)
            else self.compiler
        )
        envelope = compiler._advance(anchor, walk.envelope, step.gate, step.product, keys[1])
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
        return dataclasses.replace(initial, channel=channel @ initial.channel, cancelled=cancelled)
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
