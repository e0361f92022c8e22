"""Large samples in bounded memory, also under a gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# An accelerator has more memory, and needs larger batches to be busy.
_ACCELERATOR_FACTOR = 16


def in_batches(function: Callable[[Any], Any], inputs: Any, size: int) -> Any:
    """`function(inputs)`, for a function that treats the rows of a batch independently.

    A CPU takes at most `size` rows at a time. A gradient runs each batch again, and stores none.
    """
    count = len(jax.tree.leaves(inputs)[0])
    batches = -(-count // (size * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR)))
    if batches == 1:
        return function(inputs)
    size = -(-count // batches)

    def batch(start: jax.Array) -> Any:
        # The last batch is padded with its last row, so that one program serves them all.
        rows = jnp.minimum(start + jnp.arange(size, dtype=jnp.int32), count - 1)
        return function(jax.tree.map(lambda part: jnp.asarray(part)[rows], inputs))

    starts = size * np.arange(batches, dtype=np.int32)
    results = jax.lax.map(jax.checkpoint(batch, prevent_cse=False), starts)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], results)
