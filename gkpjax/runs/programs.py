"""What each device runs on its share of a chunk of sequences."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..clifford.steps import Steps
from ..lrb.family import Family, FamilyKernel
from ..lrb.kernel import Kernel, Walk
from ..lrb.plan import steps_axes, steps_before
from ..lrb.reading import Reader, Reading
from ..support.draws import sequence_key

# On an accelerator, a loop of unknown length waits for the host at every turn.
BLOCK = 64


def start(kernel: Kernel | FamilyKernel, seed: Array, indices: Array) -> Any:
    return jax.vmap(lambda index: kernel.start(sequence_key(seed, index), index))(indices)


def advance(
    kernel: Any, steps: Steps | None, walks: Any, wanted: Array, first: Array, stop: Array,
    closing: Array | None = None,
) -> Any:  # fmt: skip
    """The steps from `first` to `stop`, unless no sequence here is `wanted`."""

    def one(own: Steps | None, walk: Any, time: Array) -> Any:
        if closing is None:
            return kernel.advance(own, walk, time)
        return kernel.advance_or_close(own, walk, time, closing)

    each, stop = jax.vmap(one, (steps_axes(steps), 0, None)), jnp.where(wanted.any(), stop, first)
    return jax.lax.fori_loop(first, stop, lambda time, now: each(steps, now, time), walks)


def advance_block(kernel: Any, steps: Steps | None, walks: Any, first: Array, stop: Array) -> Any:
    """At most `BLOCK` steps, in a loop of fixed length."""
    each = jax.vmap(lambda *inputs: kernel.advance(*inputs), (steps_axes(steps), 0, None))
    return steps_before(stop, lambda now, time: each(steps, now, time), walks, first, BLOCK)


def close(kernel: Kernel, steps: Steps | None, walks: Walk, time: Array) -> Walk:
    each = jax.vmap(lambda *inputs: kernel.close(*inputs), (steps_axes(steps), 0, None))
    return each(steps, walks, time)


def unused(kernel: Kernel, walks: Walk) -> Walk:
    return jax.vmap(kernel.unused)(walks.key)


def read(reader: Reader, closed: Walk, wanted: Array) -> Reading:
    """Those that are `wanted` come first. The others may be left unread."""
    count, size = len(wanted), reader.cpu_batch
    if jax.default_backend() != "cpu" or count <= size or count % size:
        return reader.each(closed)
    batches = jax.tree.map(lambda part: part.reshape(-1, size, *part.shape[1:]), closed)
    zeros = jnp.zeros((count // size, size), closed.drift.dtype)

    def one(index: Array, found: Reading) -> Reading:
        new = reader.each(jax.tree.map(lambda part: part[index], batches))
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), found, new)

    needed = wanted[::size].sum(dtype=jnp.int32)
    found = jax.lax.fori_loop(jnp.int32(0), needed, one, Reading(zeros, zeros, zeros > 0))
    return jax.tree.map(jnp.ravel, found)


def member(families: Family, index: Array) -> Walk:
    return jax.vmap(lambda family: family.member(index))(families)


def faithful(kernel: Kernel, closed: Walk) -> Array:
    return jax.vmap(kernel.is_faithful)(closed)
