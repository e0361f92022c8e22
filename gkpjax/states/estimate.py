"""A value with its error, and the rule that turns too large an error into a flag."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..support import checks
from ..support.errors import AccuracyError, InputError


class Estimate(eqx.Module):
    """What `with_error=True` returns.

    `bound` limits the truncation error, plus an estimate of rounding; it is infinite when the sum
    was out of reach. `stderr` is the standard error of a sampled value, and otherwise zero.
    """

    value: Inexact[Array, "*shape"]
    bound: Float[Array, "*batch"]
    stderr: Float[Array, "*batch"]


def resolve_tolerance(tolerance: Any, dtype: np.dtype) -> Float[Array, ""]:
    if tolerance is None:
        return jnp.asarray(1e-12 if dtype == np.float64 else 1e-6, dtype)
    value = checks.finite_array("tolerance", tolerance)
    if value.ndim or not (checks.is_traced(value) or 1e-30 <= value <= 0.1):
        raise InputError(f"tolerance must be one number from 1e-30 to 0.1; got {tolerance}.")
    return jnp.asarray(value, dtype)


def acceptable(bound: Array, tolerance: Array) -> Array:
    """Whether `bound` is within the tolerance, or within what the float type allows."""
    xp: Any = jnp if checks.is_traced(bound, tolerance) else np
    floor = 1e-9 if bound.dtype == np.float64 else 1e-4
    return xp.asarray(bound) <= xp.maximum(xp.asarray(tolerance), floor)


def deliver(estimate: Estimate, tolerance: Array, with_error: bool, what: str) -> Any:
    """The estimate if it is asked for. Otherwise its value: right, or an error (NaN if traced)."""
    if with_error:
        return estimate
    good = acceptable(estimate.bound, tolerance)
    if checks.is_traced(good):
        good = good.reshape(good.shape + (1,) * (estimate.value.ndim - good.ndim))
        # A factor, unlike a selection, also marks the derivatives.
        return estimate.value * jnp.where(good, 1, jnp.nan).astype(estimate.bound.dtype)
    if not good.all():
        worst = float(jax.lax.stop_gradient(estimate.bound).max())
        cause = (
            f"has an error bound of {worst:.2g} in {estimate.bound.dtype}"
            if np.isfinite(worst)
            else f"is out of reach: the sum is too long, or the state too distorted for "
            f"{estimate.bound.dtype}"
        )
        raise AccuracyError(
            f"{what} {cause}. Enable jax_enable_x64, raise `tolerance` or epsilon, use fewer "
            "modes or a decoder with `samples=`, or pass with_error=True to get the bound."
        )
    return estimate.value
