"""Channels as random moves of the actual points, and what they do to the first two moments."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float

from ..noise.channels import GaussianChannel
from ..noise.kerr import Kerr, linearised
from ..support.linalg import factor_of
from ..support.numerics import AnyArray, matmul
from .draws import Draws, q_and_p, versine_and_sine


class Kick(NamedTuple):
    """x gains excess @ x + shift, and noise of this covariance that is uncorrelated with x.

    Rows are in the order q1, p1, q2, p2...
    """

    excess: sparse.csr_array
    shift: Float[np.ndarray, " dim"]
    covariance: sparse.csr_array


class Move(eqx.Module):
    """One channel. `gaussian` says that its `Kick` is all there is to it, whatever the state."""

    gaussian: ClassVar[bool] = False

    @abc.abstractmethod
    def change(self, x: Float[Array, "modes 2 shots"], draws: Draws) -> Array:
        """What the channel adds to x."""

    @abc.abstractmethod
    def kick(self, mean: Float[np.ndarray, " dim"], covariance: sparse.csr_array) -> Kick:
        """Its effect on a state in which x has these moments."""


def _diagonal(values: AnyArray) -> sparse.csr_array:
    return sparse.diags_array(np.repeat(np.asarray(values, float), 2), format="csr")


def _turned(x: Array, angles: Callable[[], Array], draws: Draws) -> Array:
    """What a rotation of each mode adds to x."""
    turn, q, p = draws.once(lambda: versine_and_sine(angles())), x[:, 0], x[:, 1]
    versine, sine = turn.real, turn.imag
    return q_and_p(sine * p - versine * q, -sine * q - versine * p)


class Steady(Move):
    """Loss or dephasing, which commute with each other and with rotations of single modes."""

    @abc.abstractmethod
    def repeated(self, times: Array) -> "Steady":
        """So many of it in a row, as one."""


class Damping(Steady):
    """x -> (1 + excess) x + N(0, variance): loss, gain and random displacements."""

    gaussian: ClassVar[bool] = True
    excess: Float[AnyArray, " modes"]
    variance: Float[AnyArray, " modes"]

    def change(self, x: Array, draws: Draws) -> Array:
        normals = q_and_p(*draws.normals(x.shape[:1], x.dtype))
        return self.excess[:, None, None] * x + jnp.sqrt(self.variance)[:, None, None] * normals

    def kick(self, mean: np.ndarray, covariance: sparse.csr_array) -> Kick:
        return Kick(_diagonal(self.excess), np.zeros_like(mean), _diagonal(self.variance))

    def repeated(self, times: Array) -> "Damping":
        # Keeps the logarithm finite where the float type holds no trace of x.
        rate = jnp.log1p(jnp.maximum(self.excess, jnp.finfo(self.excess.dtype).epsneg - 1))
        series = jnp.expm1(2 * times * rate) / jnp.expm1(2 * jnp.where(rate == 0, 1, rate))
        return Damping(jnp.expm1(times * rate), self.variance * jnp.where(rate == 0, times, series))

    def after(self, first: "Damping") -> "Damping":
        excess = self.excess + first.excess * (1 + self.excess)
        return Damping(excess, self.variance + (1 + self.excess) ** 2 * first.variance)


class Turning(Steady):
    """A rotation of each mode by a normal angle."""

    variance: Float[AnyArray, " modes"]

    def change(self, x: Array, draws: Draws) -> Array:
        pairs, modes = draws.normal_pairs((-(-len(x) // 2),)), np.arange(len(x))

        def angles() -> Array:
            own = pairs.at[modes // 2].get(mode="promise_in_bounds")
            normals = jnp.where(modes[:, None] % 2, own.imag, own.real).astype(x.dtype)
            return jnp.sqrt(self.variance)[:, None] * normals

        return _turned(x, angles, draws)

    def kick(self, mean: np.ndarray, covariance: sparse.csr_array) -> Kick:
        # A mode's second moment keeps its trace, and the rest shrinks by exp(-2 v). The mean
        # rotation, exp(-v / 2), accounts for exp(-v) of each.
        variance = np.asarray(self.variance, float)
        qq, pp = (covariance.diagonal() + mean**2).reshape(-1, 2).T
        qp = covariance.diagonal(1)[::2] + mean[::2] * mean[1::2]
        lost, kept = -np.expm1(-variance), np.exp(-variance)
        even, odd = (qq + pp) / 2, kept * (qq - pp) / 2
        blocks = lost * np.array([[even - odd, -kept * qp], [-kept * qp, even + odd]])
        added = block_diagonal(blocks.transpose(2, 0, 1))
        return Kick(_diagonal(np.expm1(-variance / 2)), np.zeros_like(mean), added)

    def repeated(self, times: Array) -> "Turning":
        return Turning(times * self.variance)


class Twisting(Move):
    """Kerr: a rotation of each mode by an angle that grows with its photons."""

    kerr: Kerr

    def change(self, x: Array, draws: Draws) -> Array:
        strength, counter = (part[:, None] for part in self.kerr.per_mode(len(x)))
        photons = np.pi * (x[:, 0] ** 2 + x[:, 1] ** 2)
        return _turned(x, lambda: strength * (photons - 1) - counter, draws)

    def kick(self, mean: np.ndarray, covariance: sparse.csr_array) -> Kick:
        (qq, pp), qp = covariance.diagonal().reshape(-1, 2).T, covariance.diagonal(1)[::2]
        blocks = np.array([[qq, qp], [qp, pp]]).transpose(2, 0, 1)
        excess, added, shift = linearised(jax.device_get(self.kerr), mean.reshape(-1, 2), blocks)
        return Kick(block_diagonal(excess), shift.ravel(), block_diagonal(added))

    def repeated(self, times: Array) -> "Twisting":
        return jax.tree.map(lambda part: times * part, self)


class Lasting(Move):
    """A device's noise, which acts for as long as each wait. `idle` is that of `seconds`."""

    idle: Steady | Twisting
    seconds: Float[AnyArray, ""]

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.idle.gaussian

    def over(self, seconds: Any) -> Move:
        return self.idle.repeated(seconds / self.seconds)

    def change(self, x: Array, draws: Draws) -> Array:
        return self.idle.change(x, draws)

    def kick(self, mean: np.ndarray, covariance: sparse.csr_array) -> Kick:
        return self.idle.kick(mean, covariance)


class Affine(Move):
    """A Gaussian channel, on all the modes or on each alone. Rows are q1, p1, q2, p2..."""

    gaussian: ClassVar[bool] = True
    excess: Float[AnyArray, "dim dim"]
    factor: Float[AnyArray, "dim dim"]
    shift: Float[AnyArray, " dim"]

    @staticmethod
    def of(channel: GaussianChannel) -> "Affine":
        order = np.arange(len(channel.d)).reshape(2, -1).T.ravel()
        X, Y = (matrix[order][:, order] for matrix in (channel.X, channel.Y))
        return Affine(X - np.eye(len(X), dtype=X.dtype), factor_of(Y), channel.d[order])

    def change(self, x: Array, draws: Draws) -> Array:
        shape = -1, len(self.shift), x.shape[-1]
        normals = q_and_p(*draws.normals(x.shape[:1], x.dtype)).reshape(shape)
        moved = matmul(self.excess[None], x.reshape(shape)) + matmul(self.factor[None], normals)
        return (moved + self.shift[None, :, None]).reshape(x.shape)

    def kick(self, mean: np.ndarray, covariance: sparse.csr_array) -> Kick:
        copies, factor = len(mean) // len(self.shift), np.asarray(self.factor, float)
        excess, added = (
            block_diagonal(np.tile(matrix, (copies, 1, 1)))
            for matrix in (np.asarray(self.excess, float), factor @ factor.T)
        )
        return Kick(excess, np.tile(np.asarray(self.shift, float), copies), added)


def block_diagonal(blocks: Float[np.ndarray, "count rows columns"]) -> sparse.csr_array:
    steps = np.arange(len(blocks) + 1)
    matrix = sparse.bsr_array((blocks, steps[:-1], steps)).tocsr()
    matrix.eliminate_zeros()
    return matrix
