"""Averages over dephasing that stay differentiable at zero variance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .. import checks
from ..numerics import float_dtype
from .channels import Channel, Dephasing, RandomRotation

_NODES = 4


def mirrored_mean(function: Callable[[RandomRotation], Any], variance: Array, steps: int) -> Any:
    """The mean of `function` over a trajectory and its mirror image, smooth in `variance`.

    The pair's mean is a smooth function of the variance, but the chain rule through its square
    root is 0/0 at zero. So a tiny scalar variance is read off a cubic through four nearby ones.
    """
    dtype, traced = float_dtype(variance), checks.is_traced(variance)
    variance = jnp.asarray(variance, dtype)
    signs = jnp.array([1, -1], dtype)

    def pair(deviation: Array) -> Any:
        values = jax.vmap(lambda sign: function(RandomRotation(sign * deviation)))(signs)
        return jax.tree.map(lambda value: value.mean(0), values)

    if variance.ndim or not traced:
        return pair(jnp.sqrt(variance))
    spacing = (2e-5 if dtype == np.float64 else 2e-4) / steps
    tiny = variance < spacing
    position = jnp.where(tiny, variance / spacing, 0)
    nodes = np.arange(_NODES, dtype=dtype)
    weights = jnp.stack(
        [
            jnp.prod((position - np.delete(nodes, i)) / (i - np.delete(nodes, i)))
            for i in range(_NODES)
        ]
    )
    deviations = jnp.where(tiny, np.sqrt(nodes * spacing), jnp.sqrt(jnp.where(tiny, 1, variance)))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(pair, deviations[0]))

    def at_node(node: tuple[Array, Array]) -> Any:
        needed, deviation = node
        return jax.lax.cond(needed, jax.checkpoint(pair), lambda _: zeros, deviation)

    values = jax.lax.map(at_node, (tiny | (nodes == 0), deviations))
    return jax.tree.map(
        lambda value: jnp.tensordot(weights.astype(value.dtype), value, 1, precision="highest"),
        values,
    )


def dephasing_average(
    function: Callable[[Channel, PRNGKeyArray], Any],
    variance: ArrayLike,
    *,
    key: PRNGKeyArray,
    pairs: int = 256,
    steps: int = 1,
) -> tuple[Any, Any]:
    """The Monte Carlo mean of `function(dephasing, key)`, and its standard error.

    `function` applies the channel that it is given, with keys split from the key that it is given.
    Trajectories come in `pairs` of mirror images. For a scalar `variance`, derivatives are right
    down to zero; `steps`, roughly how often the channel is applied, sets their scale there.

    >>> state = gk.grid_state(gk.square(), epsilon=0.1)
    >>> run = lambda noise, key: gk.survival(gk.apply(noise, state, key=key))
    >>> mean, stderr = gk.dephasing_average(run, 0.01, key=jax.random.key(0))
    >>> bool(0.9 < mean < 1 and stderr < 0.01)
    True
    """
    pairs = checks.integer("pairs", pairs, 2, 2**24)
    steps = checks.integer("steps", steps, 1, 2**31)
    keys = jax.random.split(key, pairs)
    values = mirrored_mean(
        lambda noise: jax.vmap(lambda one: function(noise, one))(keys),
        Dephasing(variance).variance,
        steps,
    )
    spread = jax.lax.stop_gradient(values)
    return (
        jax.tree.map(lambda value: value.mean(0), values),
        jax.tree.map(lambda value: value.std(0, ddof=1) / pairs**0.5, spread),
    )
