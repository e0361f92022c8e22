"""The state of a trajectory, and a fresh one.

Averaged over its logical basis, a finite-energy grid state has a positive Wigner function. A mode
has an ideal point y ~ N(0, coth(eps) / 4 pi) and an actual one x = sech(eps) y + N(0, tanh(eps) /
4 pi). Gates move both, and noise moves x alone. The error e = x - y is held in place of x, because
it is far smaller than either.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.numerics import AnyArray, namespace
from .draws import Draws


class Points(NamedTuple):
    """The ideal point and the error. The axis of length 2 holds q and p."""

    y: Float[Array, "*modes 2 shots"]
    e: Float[Array, "*modes 2 shots"]


def fresh_variances(epsilon: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The variances of e and of y + e / 2, which are independent in a fresh state."""
    tanh = namespace(epsilon).tanh(epsilon / 2)
    return tanh / (2 * np.pi), 1 / (8 * np.pi * tanh)


def fresh_points(epsilon: Float[Array, "*modes"], draws: Draws) -> Points:
    error, rest = (jnp.sqrt(part)[..., None, None] for part in fresh_variances(epsilon))
    first, second = draws.normals((*epsilon.shape, 2), epsilon.dtype)
    return Points(rest * second - error / 2 * first, error * first)


def fresh_covariance(epsilon: Float[np.ndarray, "*modes"]) -> Float[np.ndarray, "*modes 2 2"]:
    """The covariance of (y, e) in one quadrature."""
    error, rest = (part[..., None, None] for part in fresh_variances(epsilon))
    return error * np.array([[0.25, -0.5], [-0.5, 1]]) + rest * np.array([[1, 0], [0, 0]])
