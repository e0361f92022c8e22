"""A state as an explicit sum of Gaussian peaks, and the code projector as a comb."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..lattice.code import Code, require_code
from ..lattice.geometry import short_vectors
from ..support import checks
from ..support.errors import AccuracyError, InputError
from ..support.linalg import singular_values
from ..support.numerics import cast, float_dtype, matmul
from .estimate import resolve_tolerance
from .state import GridState, batched, require_state, unless_spoilt
from .sums import Triangle, quadratic, theta_ceiling
from .wigner import Comb, teeth, tooth_steps


class Peaks(eqx.Module):
    """W(x) = sum_n weights[n] Normal(x; means[n], covariance). Weights can be negative.

    `bound` limits the summed magnitude of the weights that are left out.
    """

    weights: Float[Array, "*batch peaks"]
    means: Float[Array, "*batch peaks dim"]
    covariance: Float[Array, "*batch dim dim"]
    bound: Float[Array, "*batch"]


def _ideal_steps(state: GridState) -> np.ndarray:
    steps = np.zeros((2 * state.modes,) * 2)
    for blocks in state.blocks:
        for where in blocks.positions(state.modes):
            steps[np.ix_(where, where)] = tooth_steps(blocks.lattice.basis, blocks.lattice.d)
    return steps


def _omitted(state: GridState, radius: Array) -> Array:
    """A Chernoff bound on the weight of the teeth further than `radius` from the origin."""
    comb, steps = Comb.of(state), _ideal_steps(state)
    inverse = np.linalg.inv(steps).astype(comb.prior.dtype)
    flattest = singular_values(matmul(inverse.T, comb.prior, inverse)).min()
    offset = jnp.linalg.norm(matmul(steps, comb.middle[:, None]))
    exponent = flattest * jnp.maximum(radius - offset, 1e-3) ** 2
    share = jnp.minimum(state.modes / exponent, 1)
    pivots = jnp.broadcast_to(Triangle.of(comb.prior).pivots, (*share.shape, len(steps)))
    thetas = theta_ceiling(pivots * jnp.sqrt(share)[..., None])
    return comb.tallest() * jnp.exp((share - 1) * exponent) * jnp.prod(thetas, axis=-1)


def _peaks(state: GridState, indices: Float[Array, "peaks dim"], radius: Array) -> Peaks:
    comb = Comb.of(state)
    offsets = indices - comb.middle[None]
    weights = teeth(state, comb.tables, list(indices.T)) * jnp.exp(
        -quadratic(comb.prior, list(offsets.T))
    )
    means = comb.origin[None] + matmul(offsets, comb.spacing.T)
    return Peaks(weights, means, comb.covariance, _omitted(jax.lax.stop_gradient(state), radius))


def _teeth_within(steps: np.ndarray, radius: float) -> np.ndarray:
    try:
        return short_vectors(steps.T, radius)
    except AccuracyError as error:
        raise AccuracyError(
            f"There are too many peaks within radius {radius:.3g} to list (over 2,000,000). Give a "
            "smaller `radius` or a larger `tolerance`; wigner and survival do not need the list."
        ) from error


def _radius(radius: float) -> float:
    value = checks.concrete("radius", checks.finite_array("radius", radius))
    if value.ndim or value <= 0:
        raise InputError(f"radius must be one positive number; got {radius}.")
    return float(value)


def peaks(
    state: GridState, *, radius: float | None = None, tolerance: float | None = None
) -> Peaks:
    """The Gaussian peaks of a state, or of a batch of states.

    They come from the ideal peaks within `radius` of the origin. By default that radius leaves out
    at most `tolerance` of weight; under jit or vmap it sets a shape, so it must be given.

    Args:
        state: A `GridState`, or a batch of them.
        radius: How far from the origin to look.
        tolerance: The weight that may be left out.

    >>> found = gk.peaks(gk.grid_state(gk.square(), epsilon=0.1))
    >>> round(float(found.weights.sum()), 9)
    1.0
    """
    dtype = require_state(state)
    if radius is None:
        if checks.is_traced(state):
            raise InputError(
                "Under jit, vmap or grad, peaks needs `radius`, such as radius=8 for epsilon 0.1. "
                "It also takes a whole batch of states directly."
            )
        radii = np.geomspace(0.5, 2000, 400)
        omitted = np.reshape(batched(_omitted, state, cast(radii, dtype)), (-1, len(radii))).max(0)
        enough = omitted <= resolve_tolerance(tolerance, dtype)
        radius = radii[enough.argmax() if enough.any() else -1]
    radius = _radius(radius)
    indices = _teeth_within(_ideal_steps(state), radius).astype(float)
    found = batched(_peaks, state, *cast((indices, radius), dtype))
    return unless_spoilt(found, state, "The list of peaks")


def projector_peaks(
    code: Code, *, radius: float = 3.0
) -> tuple[Float[Array, " peaks"], Float[Array, "peaks dim"]]:
    """The Wigner function of the ideal code projector, sum_n weights[n] delta(x - positions[n]).

    The projector is the sum of all stabilizers. The result is `(weights, positions)` within
    `radius` of the origin. Its finite-energy form is `grid_state(code, identity_matrix)`.

    Args:
        code: The GKP code.
        radius: How far from the origin to look.

    >>> weights, positions = gk.projector_peaks(gk.square(), radius=0.8)
    >>> weights.tolist()
    [0.5, 0.5, 0.5, 0.5, 0.5]
    """
    lattice, radius = require_code(code), _radius(radius)
    n, d = lattice.modes, lattice.d
    steps, offset = tooth_steps(lattice.basis, d), 2 * (lattice.gauge - np.round(lattice.gauge))
    # On an even divisor only every second tooth has weight.
    stride = 2 - d % 2
    indices = _teeth_within(steps * stride, radius + np.linalg.norm(steps @ offset)) * stride
    indices = indices[np.linalg.norm((indices + offset) @ steps.T, axis=1) <= radius * (1 + 1e-9)]
    signs = 1 - 2 * (indices[:, :n] * indices[:, n:] % 2)
    weights = np.prod(signs * stride[:n] / (2 * d[:n]), axis=1)
    positions = code._deformed((indices + offset) @ steps.T)
    return cast((weights, positions), float_dtype(code))
