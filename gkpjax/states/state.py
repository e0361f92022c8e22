"""Finite-energy grid states: prepared blocks, followed by one Gaussian channel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..gaussian.operation import Gaussian, trusted
from ..lattice.code import Code, block_diagonal, direct_sum
from ..noise import channels
from ..noise.channels import GaussianChannel, trusted_channel
from ..noise.description import Noise, as_operations, is_tracked_noise, trajectory
from ..support import checks
from ..support.errors import InputError
from ..support.numerics import (
    cast,
    congruence,
    float_dtype,
    matmul,
    matvec,
    namespace,
    symplectic_inverse,
)
from .blocks import Blocks


class GridState(eqx.Module):
    """A finite-energy GKP state. Build one with `grid_state`; change it with `apply` or `evolve`.

    `code` is the code it was prepared in, and `channel` is everything applied since. A state is a
    pytree. A batch of states, such as `jax.vmap` returns, can be passed to any function that reads
    a state.
    """

    code: Code
    channel: GaussianChannel
    blocks: tuple[Blocks, ...]
    gates: Gaussian
    # Where the gates and the predictable part of the noise have moved the origin.
    drift: Float[Array, "*batch dim"]
    # The size of the terms that cancelled in channel.Y, which sets its rounding error.
    cancelled: Float[Array, "*batch"]

    @property
    def modes(self) -> int:
        """The number of modes."""
        return self.code.modes

    @property
    def epsilon(self) -> Float[Array, "*batch modes"]:
        """The envelope parameter of each mode, as prepared."""
        both = gather_vectors(self, [jnp.concatenate([b.epsilon] * 2, -1) for b in self.blocks])
        return both[..., : self.modes]

    @property
    def envelope(self) -> Gaussian:
        """The prepared envelope, moved by the gates applied since. Noise does not count."""

        def moved(state: GridState) -> Gaussian:
            shape = gather_matrices(state, [blocks.shape for blocks in state.blocks])
            centre = gather_vectors(state, [blocks.mean() for blocks in state.blocks])
            return state.gates @ trusted(shape, centre)

        return over_batch(moved, self)

    def __repr__(self) -> str:
        batch = self.cancelled.shape
        return f"GridState({self.code!r}" + (f", batch={batch})" if batch else ")")


def gather_vectors(state: GridState, parts: list[Array]) -> Array:
    """One qqpp vector from a stack of vectors for each group of blocks."""
    positions = np.concatenate([blocks.positions(state.modes).ravel() for blocks in state.blocks])
    flat = jnp.concatenate([part.reshape(*part.shape[:-2], -1) for part in parts], axis=-1)
    return flat[..., np.argsort(positions)]


def gather_matrices(state: GridState, parts: list[Array]) -> Array:
    """One block-diagonal qqpp matrix from a stack of matrices for each group of blocks."""
    matrix = jnp.zeros_like(state.channel.X)
    for blocks, part in zip(state.blocks, parts, strict=True):
        where = blocks.positions(state.modes)
        matrix = matrix.at[where[:, :, None], where[:, None, :]].set(part)
    return matrix


def over_batch(function: Callable[..., Any], state: GridState, *shared: Any) -> Any:
    """`function(state, *shared)`, mapped over the state's batch axes if it has any."""
    if not state.cancelled.ndim:
        return function(state, *shared)
    return jax.vmap(lambda one: over_batch(function, one, *shared))(state)


def require_state(state: Any) -> np.dtype:
    checks.instance("state", state, GridState, "gkpjax.grid_state(code, epsilon=0.1)")
    return float_dtype(state)


def fresh_state(code: Code, blocks: list[Blocks], dtype: np.dtype) -> GridState:
    identity, zero = np.eye(2 * code.modes), np.zeros(2 * code.modes)
    channel = trusted_channel(identity, 0 * identity, zero)
    history: tuple = trusted(identity, zero), zero, np.zeros(())
    return cast(GridState(code, channel, _stacked(blocks), *history), dtype)


def _stacked(blocks: list[Blocks]) -> tuple[Blocks, ...]:
    """Stack blocks of one kind, so that a hundred modes compile as one."""
    kinds: dict[Any, list[Blocks]] = {}
    for block in blocks:
        kinds.setdefault((block.lattice, block.centre is None, block.paulis is None), []).append(
            block
        )
    stacks = []
    for members in kinds.values():
        modes = tuple(modes for block in members for modes in block.modes)
        alike = [dataclasses.replace(block, modes=modes) for block in members]
        stacks.append(jax.tree.map(_concatenate, *alike))
    return tuple(stacks)


def _concatenate(*parts: Any) -> Any:
    parts = _on_host_if_concrete(parts)
    return namespace(*parts).concatenate(parts)


def _on_host_if_concrete(parts: tuple) -> tuple:
    """NumPy joins arrays of new shapes without compiling anything."""
    return parts if checks.is_traced(parts) else tuple(map(np.asarray, parts))


def tensor(*states: GridState) -> GridState:
    """The product of the states, with their modes in the order given.

    >>> zero = gk.grid_state(gk.square(), epsilon=0.1)
    >>> gk.tensor(zero, zero).modes
    2
    """
    if not states:
        raise InputError("tensor needs at least one state.")
    blocks, start = [], 0
    for state in states:
        require_state(state)
        if state.cancelled.ndim:
            raise InputError("tensor takes single states. Use jax.vmap for a batch.")
        for group in state.blocks:
            modes = tuple(tuple(start + mode for mode in modes) for modes in group.modes)
            blocks.append(dataclasses.replace(group, modes=modes))
        start += state.modes

    def join(*parts: Any) -> Any:
        parts = _on_host_if_concrete(parts)
        xp = namespace(*parts)
        if parts[0].ndim == 2:
            return block_diagonal(list(parts))
        if parts[0].ndim == 1:
            return xp.hstack([part.reshape(2, -1) for part in parts]).ravel()
        return xp.stack(parts).max()

    histories = [(s.channel, s.gates, s.drift, s.cancelled) for s in states]
    channel, *rest = jax.tree.map(join, *histories)
    joined = GridState(direct_sum(*(s.code for s in states)), channel, _stacked(blocks), *rest)
    return cast(joined, float_dtype(states))


@functools.partial(jax.jit, static_argnames=("is_gate", "is_predictable"))
def _followed_by(history: tuple, step: GaussianChannel, is_gate: bool, is_predictable: bool) -> Any:
    channel, gates, drift, cancelled = history
    before, channel = channel, step @ channel
    # Terms that cancel in X blur the peaks too, by a fraction of the vacuum's variance.
    lost = jnp.max(matmul(jnp.abs(step.X), jnp.abs(before.X)) - jnp.abs(channel.X))
    cancelled = jnp.maximum(cancelled, channels.VACUUM_VARIANCE * jax.lax.stop_gradient(lost))
    return (
        channel,
        trusted(step.X, step.d) @ gates if is_gate else gates,
        matvec(step.X, drift) + step.d if is_predictable else drift,
        jnp.maximum(cancelled, jnp.trace(channel.Y)),
    )


def _applied(state: GridState, operations: tuple, gates: int, key: Any) -> GridState:
    """A `Gaussian` is a gate among the first `gates` operations, and noise after them."""
    dtype = float_dtype(state)
    history = state.channel, state.gates, state.drift, state.cancelled
    for index, operation in enumerate(operations):
        own_key = None if key is None else jax.random.fold_in(key, index)
        is_gate = index < gates and isinstance(operation, Gaussian)
        step = cast(trajectory(operation, state.modes, own_key), dtype)
        history = _followed_by(history, step, is_gate, is_gate or is_tracked_noise(operation))
    return GridState(state.code, history[0], state.blocks, *history[1:])


def apply(operation: Noise, state: GridState, *, key: PRNGKeyArray | None = None) -> GridState:
    """The state after a `Gaussian`, a channel, or a list of them in time order.

    `Dephasing` needs a `key`, and gives one trajectory.

    >>> state = gk.grid_state(gk.square(), epsilon=0.1)
    >>> round(float(gk.mean_photons(gk.apply(gk.Loss(0.5), state))[0]), 3)
    2.244
    """
    require_state(state)
    channels.require_key(key)
    operations = as_operations(operation, state.modes)
    state = cast(state, float_dtype(state, operations))
    return over_batch(_applied, state, operations, len(operations), key)


def evolve(
    state: GridState, gates: Gaussian, *, noise: Noise = None, key: PRNGKeyArray | None = None
) -> GridState:
    """The state after a batch of `gates` in time order, with `noise` after each one.

    The sequence is composed by one scan, so its length does not affect compile time. A
    `Gaussian` in `noise` is an error, which neither the envelope nor the tracked frame follows.
    """
    require_state(state)
    checks.instance("gates", gates, Gaussian, "gkpjax.Gaussian(matrices, shifts)")
    if gates.shift.shape[1:] != (2 * state.modes,):
        raise InputError(
            f"gates must be a batch [steps, {2 * state.modes}, {2 * state.modes}]; "
            f"got shape {gates.symplectic.shape}."
        )
    channels.require_key(key)
    operations = as_operations(noise, state.modes)
    dtype = float_dtype(state, gates, operations)

    def step(now: GridState, inputs: tuple) -> tuple[GridState, None]:
        return _applied(now, (inputs[0], *operations), 1, inputs[1]), None

    inputs = cast(gates, dtype), None if key is None else jax.random.split(key, len(gates))
    return over_batch(lambda one: jax.lax.scan(step, one, inputs)[0], cast(state, dtype))


def in_tracked_frame(state: GridState) -> GridState:
    """The state with every gate undone, and the predictable drift of the gates and the noise."""
    undo, now = symplectic_inverse(state.gates.symplectic), state.channel
    channel = trusted_channel(
        matmul(undo, now.X), congruence(undo, now.Y), matvec(undo, now.d - state.drift)
    )
    growth = jnp.sum(undo**2) / len(undo)
    # Rounding in undo @ X blurs the grid about as much as the same error in vacuum noise would.
    blur = channels.VACUUM_VARIANCE * jnp.linalg.norm(now.X) * growth**0.5
    cancelled = growth * state.cancelled + blur
    return dataclasses.replace(state, channel=channel, cancelled=cancelled)
