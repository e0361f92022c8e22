"""The same process on other logical inputs, without running it again.

With the envelope E and the translation T of a logical X, the input E T |psi> is T E' |psi>, where
E' is E moved back by T. Reading the new label is reading the old one after T is undone. So another
input only moves the envelope's centre, and adds (X - I) times the translation to the channel's d.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..lattice.code import Code
from ..noise.channels import trusted_channel
from ..support.numerics import cast, matmul, matvec
from .state import GridState

INITIAL_STATES = {"zero": "the state as given", "random": "a random logical basis state"}
# Up to this dimension, a mean over inputs takes every one of them.
_MOST_INPUTS = 8


def every_input(dims: tuple[int, ...]) -> np.ndarray | None:
    """The digits of each logical basis state, as rows; None if there are too many."""
    count = math.prod(dims)
    return np.indices(dims).reshape(len(dims), count).T if count <= _MOST_INPUTS else None


def input_shifts(
    code: Code, digits: Float[ArrayLike, "inputs qudits"], dtype: np.dtype
) -> Float[Array, "inputs dim"]:
    """The shortest powers of the logical Xs that take all-zero to each row of `digits`."""
    dims, powers = np.array([code.qudit_dimensions], dtype), jnp.asarray(digits, dtype)
    return matmul(powers - dims * jnp.round(powers / dims), cast(code.logical_paulis[0], dtype))


def with_input(
    state: GridState, before: Float[Array, " dim"], after: Float[Array, " dim"]
) -> GridState:
    """`state` with its ideal grid shifted by `before`, and its output shifted back by `after`."""
    blocks = tuple(
        dataclasses.replace(group, centre=group.mean() - before[group.positions(state.modes)])
        for group in state.blocks
    )
    X, Y, d = state.channel.X, state.channel.Y, state.channel.d
    channel = trusted_channel(X, Y, d + (matvec(X, before) - after))
    return dataclasses.replace(state, blocks=blocks, channel=channel)
