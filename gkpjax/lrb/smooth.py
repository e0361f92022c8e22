"""A lifetime that is a smooth function of the survival curve."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..support import checks
from ..support.errors import InputError
from ..support.numerics import cast, float_dtype

_SHARPNESS = 6  # The weight halves where the rescaled survival is about 0.2 or 0.55.
_RIDGE = 1e-3  # Lets two points determine a straight line.
_USABLE = 0.02, 0.95


def smooth_lifetime(
    lengths: Sequence[float] | Float[ArrayLike, " lengths"],
    survival: Float[ArrayLike, "*batch lengths"],
    *,
    dimension: int,
) -> Float[Array, "*batch"]:
    """The length at which y = (survival - 1/dimension) / (1 - 1/dimension) falls to 1/e.

    ln(length) is fitted by a parabola in ln(-ln y), with weights that peak at y = 1/e. That is
    exact for y = exp(-(x / t)^k). The curve must pass 1/e, with two points between y = 0.02 and
    0.95; if it does not, the result is an error, or NaN when traced.

    Args:
        lengths: Increasing sequence lengths.
        survival: Shape [..., lengths].
        dimension: That of the code space.

    >>> lengths = np.array([10, 20, 40, 80])
    >>> survival = 0.5 + 0.5 * np.exp(-lengths / 25)
    >>> round(float(gk.smooth_lifetime(lengths, survival, dimension=2)), 3)
    25.0
    """
    x, curve = checks.finite_array("lengths", lengths), checks.finite_array("survival", survival)
    floor = 1 / checks.integer("dimension", dimension, 2, 2**62)
    if x.ndim != 1 or len(x) < 2 or curve.shape[-1:] != x.shape:
        raise InputError(
            "Give at least two lengths, and one survival for each along the last axis; "
            f"got shapes {x.shape} and {curve.shape}."
        )
    if not checks.is_traced(x) and np.any(np.diff(np.asarray(x), prepend=0) <= 0):
        raise InputError(f"lengths must be positive and increase; got {np.asarray(x).tolist()}.")
    lifetime = _lifetimes(*cast((x, (curve - floor) / (1 - floor)), float_dtype(curve)))
    if not checks.is_traced(lifetime) and not jnp.isfinite(lifetime).all():
        raise InputError(
            "These lengths do not determine a lifetime. Use several on each side of the point "
            f"where the survival falls to {floor + (1 - floor) / np.e:.3g}."
        )
    return lifetime


def _lifetime(x: Float[Array, " lengths"], y: Float[Array, " lengths"]) -> Float[Array, ""]:
    inside = (y > 1e-6) & (y < 1 - 1e-6)
    exponent = -jnp.log(jnp.where(inside, y, 0.5))
    weights = jnp.where(inside, (exponent * jnp.exp(1 - exponent)) ** _SHARPNESS, 0)

    def mean(values: Array) -> Array:
        return jnp.sum(weights * values) / weights.sum()

    # Orthogonal polynomials in u, each with its value at u = 0 as a last entry.
    u = jnp.append(jnp.log(exponent), 0)
    line = u - mean(u[:-1])
    spread = mean(line[:-1] ** 2)
    parabola = line**2 - spread - line * mean(line[:-1] ** 3) / spread
    centre = mean(jnp.log(x))
    heights = jnp.log(x) - centre
    slope = mean(line[:-1] * heights) / spread
    bend = mean(parabola[:-1] * heights) / (mean(parabola[:-1] ** 2) + _RIDGE)
    usable = jnp.sum((y > _USABLE[0]) & (y < _USABLE[1])) >= 2
    determined = usable & (y.max() >= 1 / np.e) & (y.min() <= 1 / np.e) & (slope > 0)
    flag = jnp.where(determined & jnp.isfinite(y).all(), 1, jnp.nan).astype(y.dtype)
    return flag * jnp.exp(centre + slope * line[-1] + bend * parabola[-1])


_lifetimes = jax.jit(jnp.vectorize(_lifetime, excluded={0}, signature="(n)->()"))
