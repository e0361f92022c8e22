"""The moves of a list of channels, a user's random ones included."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array

from ..gaussian.operation import Gaussian
from ..noise.channels import Channel, Dephasing, GaussianChannel, PhaseInsensitive
from ..noise.description import Operation, is_random, trajectory
from ..noise.kerr import Kerr
from ..noise.timed import Timed
from ..noise.varying import VaryingNoise
from ..support import checks
from ..support.errors import InputError
from ..support.numerics import cast, matvec, namespace
from .draws import Draws, q_and_p
from .moves import Affine, Damping, Kick, Lasting, Move, Steady, Turning, Twisting

MAX_SAMPLED_MODES = 256
_MAX_RANDOM_ENTRIES = 4096
_ENTRIES_AT_ONCE = 2**21
_MOMENT_SAMPLES = 2**14


class Sampled(Move):
    """A user's random channel, which gives dense matrices on all the modes in each shot."""

    channel: Channel
    modes: int = eqx.field(static=True)

    def change(self, x: Array, draws: Draws) -> Array:
        def one(shot: tuple[Array, Array, Array]) -> Array:
            key, point, normals = shot
            move = Affine.of(cast(trajectory(self.channel, self.modes, key), x.dtype))
            return matvec(move.excess, point) + matvec(move.factor, normals) + move.shift

        normals = q_and_p(*draws.fold(0).normals(x.shape[:1], x.dtype))
        shots = draws.fold(1).keys(), *(a.reshape(-1, x.shape[-1]).T for a in (x, normals))
        return jax.lax.map(one, shots, batch_size=self._batch(x.shape[-1])).T.reshape(x.shape)

    def _batch(self, most: int) -> int:
        return min(most, 1 << (_ENTRIES_AT_ONCE // (2 * self.modes) ** 2).bit_length() - 1)

    @functools.cached_property
    def _statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The means of [X - I, d] and of Y, the former's random entries, and their covariance."""
        size, batch = 2 * self.modes, self._batch(_MOMENT_SAMPLES)
        order = np.arange(size).reshape(2, -1).T.ravel()

        @jax.jit
        @jax.vmap
        def draw(key: Array) -> tuple[Array, Array]:
            one = trajectory(self.channel, self.modes, key)
            affine = jnp.column_stack([one.X[:, order] - jnp.eye(size)[:, order], one.d])
            return affine[order].ravel(), one.Y[order][:, order]

        keys = jax.random.split(jax.random.key(0), (_MOMENT_SAMPLES // batch, batch))
        first = np.asarray(draw(keys[0])[0][0], float)
        changes, added = [], np.zeros((size, size))
        for part in keys:
            affine, Y = draw(part)
            changes.append(sparse.csr_array(np.asarray(affine, float) - first))
            added += np.asarray(Y, float).sum(0) / _MOMENT_SAMPLES
            if len(np.unique(changes[-1].indices)) > _MAX_RANDOM_ENTRIES:
                raise InputError(
                    f"{type(self.channel).__name__} has more than {_MAX_RANDOM_ENTRIES:,} random "
                    "matrix entries, too many for an error model. Take the model from a sampler "
                    "whose noise is a similar GaussianChannel."
                )
        stacked = sparse.vstack(changes, format="csr")
        entries = np.unique(stacked.indices)
        spread = np.atleast_2d(np.cov(stacked[:, entries].toarray().T)) if len(entries) else entries
        return (first + stacked.mean(0)).reshape(size, -1), added, entries, spread

    def kick(self, mean: np.ndarray, covariance: sparse.csr_array) -> Kick:
        affine, added, entries, spread = self._statistics
        rows, columns = np.divmod(entries, len(mean) + 1)
        # The second moment of (x, 1), on which the random entries act.
        second = np.pad(covariance.toarray(), (0, 1)) + np.outer(*[np.append(mean, 1)] * 2)
        added = added.copy()
        np.add.at(added, np.ix_(rows, rows), spread * second[np.ix_(columns, columns)])
        return Kick(sparse.csr_array(affine[:, :-1]), affine[:, -1], sparse.csr_array(added))


def acts_on_each_mode(noise: object) -> bool:
    """Whether this is a Gaussian operation or channel on one mode."""
    if isinstance(noise, Gaussian):
        return noise.shift.shape == (2,)
    return isinstance(noise, GaussianChannel) and noise.d.shape == (2,)


def _add_damping(moves: list[Move], new: Damping) -> None:
    """It commutes with dephasing, so it joins the last damping if only that lies between them."""
    for index, old in reversed(list(enumerate(moves))):
        if isinstance(old, Damping):
            moves[index] = new.after(old)
            return
        if not isinstance(old, Turning):
            break
    moves.append(new)


def at_once(moves: Sequence[Move]) -> bool:
    """Whether several ticks of these moves are one tick of each of them, `repeated`."""
    return all(isinstance(move, Steady) for move in moves)


def as_moves(operations: Iterable[Operation], modes: int) -> tuple[Move, ...]:
    """The noise of one tick, in time order."""
    moves: list[Move] = []
    for operation in operations:
        name = type(operation).__name__
        if isinstance(operation, Timed):
            step = operation.durations.one_mode_gate
            idle: Any = as_moves([operation.lasting(step)], modes)
            moves += [Lasting(move, step) for move in idle]
        elif isinstance(operation, VaryingNoise):
            raise InputError(
                f"{name} depends on the step, but sampled noise acts on every mode at each TICK. "
                "Use a Channel, or a device with durations."
            )
        elif isinstance(operation, PhaseInsensitive):
            gain, variance = (
                checks.per_mode(name, namespace(part).asarray(part), modes)
                for part in operation.gain_and_variance()
            )
            _add_damping(moves, Damping((gain - 1) / (1 + namespace(gain).sqrt(gain)), variance))
        elif isinstance(operation, Dephasing):
            variance = checks.per_mode("dephasing", operation.variance, modes)
            if is_random(operation, modes):
                moves.append(Turning(variance))
        elif isinstance(operation, Kerr):
            operation.per_mode(modes)
            moves.append(Twisting(operation))
        elif isinstance(operation, Gaussian | GaussianChannel):
            width = 1 if acts_on_each_mode(operation) else modes
            moves.append(Affine.of(trajectory(operation, width, None)))
        elif modes > MAX_SAMPLED_MODES:
            raise InputError(
                f"{name} gives dense matrices on all {modes:,} modes, and the limit for that is "
                f"{MAX_SAMPLED_MODES}. Use the built-in channels, or a one-mode GaussianChannel."
            )
        elif is_random(operation, modes):
            moves.append(Sampled(operation, modes))
        else:
            moves.append(Affine.of(trajectory(operation, modes, jax.random.key(0))))
    return tuple(moves)
