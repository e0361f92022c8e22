"""Evaluating a function on only the entries that pass a screen, with static shapes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


@jax.custom_batching.custom_vmap
def _batch_maximum(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, or under vmap its maximum, so that a batch shares one loop with no masking."""
    return count


@_batch_maximum.def_vmap
def _batch_maximum_rule(size: int, batched: list, count: Array) -> tuple[Array, bool]:
    return _batch_maximum(count.max()), False


def on_selected(
    function: Callable[[Int[Array, " slots"]], Float[Array, " slots"]],
    selected: Bool[Array, " count"],
    slots: int,
) -> Float[Array, " count"]:
    """`function` of each selected index, and infinity elsewhere, in rounds of `slots` indices."""
    count = len(selected)
    bits = np.arange(32, dtype=np.uint32)
    padded = jnp.pad(selected, (0, -count % 32)).reshape(-1, 32)
    words = jnp.sum(padded.astype(jnp.uint32) << bits[None], axis=1, dtype=jnp.uint32)
    sizes = jax.lax.population_count(words).astype(jnp.int32)
    ends = jnp.cumsum(sizes, dtype=jnp.int32)

    def run(index: Array, values: Array) -> Array:
        ranks = index * slots + np.arange(slots, dtype=np.int32)
        word = jnp.sum(ends[None, :-1] <= ranks[:, None], axis=1, dtype=jnp.int32)
        chosen = 32 * word + _set_bit(words[word], ranks - (ends - sizes)[word])
        chosen = jnp.where(ranks < ends[-1], chosen, count)
        return values.at[chosen].set(function(jnp.minimum(chosen, count - 1)), mode="drop")

    dtype = jax.eval_shape(function, jnp.zeros(slots, jnp.int32)).dtype
    rounds = _batch_maximum((ends[-1] + slots - 1) // slots)
    return jax.lax.fori_loop(jnp.int32(0), rounds, run, jnp.full(count, jnp.inf, dtype))


def _set_bit(words: Array, ranks: Array) -> Array:
    """The position of each word's set bit of the given rank, by bisection."""
    position = jnp.zeros_like(words)
    for width in (16, 8, 4, 2, 1):
        below = jax.lax.population_count(words & ((1 << (position + width)) - 1))
        position += jnp.where(below.astype(jnp.int32) <= ranks, np.uint32(width), np.uint32(0))
    return position.astype(jnp.int32)
