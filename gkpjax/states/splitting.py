"""Splitting a state into the parts that nothing has coupled."""

import dataclasses
import operator

import jax
import numpy as np

from ..lattice.automorphisms import phase_space_indices
from ..lattice.code import summand
from ..lattice.lattice import connected_groups
from ..support import checks
from .state import GridState


def independent_parts(state: GridState) -> list[GridState]:
    """States whose product is `state`. Only a single, concrete, undeformed one is split."""
    if checks.is_traced(state) or state.cancelled.ndim or state.code.deformation is not None:
        return [state]
    host, n = jax.tree.map(np.asarray, state), state.modes
    matrices = np.array([x for x in jax.tree.leaves((host.history, host.slip)) if x.ndim == 2])
    coupled = (matrices != 0).reshape(-1, 2, n, 2, n).any((0, 1, 3))
    for blocks in state.blocks:
        for modes in blocks.modes:
            coupled[np.ix_(modes, modes)] = True
    groups = connected_groups(coupled)
    return [state] if len(groups) == 1 else [_part(host, modes) for modes in groups]


def _part(state: GridState, modes: tuple[int, ...]) -> GridState:
    where, stacks = phase_space_indices(modes, state.modes), []
    for blocks in state.blocks:
        if rows := [row for row, own in enumerate(blocks.modes) if own[0] in modes]:
            renumbered = tuple(tuple(map(modes.index, blocks.modes[row])) for row in rows)
            chosen = jax.tree.map(operator.itemgetter(rows), blocks)
            stacks.append(dataclasses.replace(chosen, modes=renumbered))
    (channel, gates, drift), slip = jax.tree.map(
        lambda leaf: leaf[np.ix_(*[where] * leaf.ndim)], (state.history, state.slip)
    )
    cancelled = state.cancelled * (len(modes) / state.modes)
    code = summand(state.code, modes)
    return jax.device_put(GridState(code, channel, tuple(stacks), gates, drift, cancelled, slip))
