"""Random numbers that depend on the seed alone, and on none of JAX's settings.

Stored runs are extended and pooled by their seed, so they are always JAX's default threefry draws.
"""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray


def fixed_draws() -> AbstractContextManager:
    """A context for code that splits a key or draws from one, such as a user's channel."""
    return jax.threefry_partitionable(True)


def seed_key(seed: Any) -> PRNGKeyArray:
    """What `jax.random.key(seed)` gives by default, for a seed below 2^32."""
    word = jnp.asarray(seed if isinstance(seed, jax.Array) else np.uint32(seed), jnp.uint32)
    return jax.random.wrap_key_data(jnp.stack([jnp.zeros_like(word), word]), impl="threefry2x32")


def split_key(key: PRNGKeyArray, shape: int | tuple[int, ...]) -> PRNGKeyArray:
    with fixed_draws():
        return jax.random.split(key, shape)


def uniforms(key: PRNGKeyArray, count: int, dtype: np.dtype) -> Float[Array, " count"]:
    """Uniform on [0, 1). They are drawn in float32, so that both precisions get the same."""
    with fixed_draws():
        return jax.random.uniform(key, (count,), jnp.float32).astype(dtype)
