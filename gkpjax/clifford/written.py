"""Logical gates as people write them: "H", "CX 1 0", "H 0; CX 0 1", or the tableau "+Z +X"."""

import functools
import hashlib
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import stim
from jaxtyping import Array, Bool

from ..lattice.action import LatticeGate, raw_phases
from ..lattice.automorphisms import phase_space_indices
from ..lattice.lattice import Lattice
from ..support import checks
from ..support.errors import InputError
from .logical import LogicalAction, from_arrays, from_tableau, named_action

WrittenGate = str | stim.Tableau | LogicalAction
Dims = tuple[int, ...]
_MOST_PLACES = 2000


def tidied(gate: Any) -> str | LogicalAction:
    """One spelling of a gate, which can be hashed. A gate on qubits becomes text."""
    if isinstance(gate, str):
        parts = (" ".join(part.upper().split()) for part in gate.replace("\u2212", "-").split(";"))
        return "; ".join(filter(None, parts))
    if isinstance(gate, LogicalAction):
        return tidied(gate.tableau()) if set(gate.dims) == {2} else gate
    if isinstance(gate, stim.Tableau) and len(gate):
        images = (image(k) for image in (gate.x_output, gate.z_output) for k in range(len(gate)))
        return " ".join(map(str, images)).replace("_", "I")
    raise InputError(
        'A gate is a name such as "H" or "CX 1 0", a stim.Tableau or a LogicalAction; '
        f"got {gate!r:.60}."
    )


def gate_name(gate: str | LogicalAction) -> str:
    return gate if isinstance(gate, str) else f"gate#{short_digest(gate)}"


def short_digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


@functools.lru_cache(maxsize=2**14)
def placed(dims: Dims, gate: str | LogicalAction, everywhere: bool = False) -> tuple:
    """A `tidied` gate, as actions on all the qudits.

    One that names no qudit goes on the first ones, or `everywhere` that it fits.
    """
    if not dims:
        raise InputError("This code holds no logical qudit, so it has no logical gates.")
    if isinstance(gate, LogicalAction):
        actions = [gate]
    elif gate.startswith(("+", "-")):
        actions = [_tableau(gate)]
    elif " " in gate:
        parts = [action for part in gate.split("; ") for action in _instruction(dims, part)]
        return (functools.reduce(lambda first, second: second @ first, parts),)
    else:
        actions = [named_action(gate, d) for d in dict.fromkeys(dims if everywhere else dims[:1])]
    size = len(actions[0].dims)
    if everywhere and math.perm(len(dims), size) > _MOST_PLACES:
        raise InputError(f"{gate_name(gate)} fits in too many places. Give it on all the qudits.")
    is_name = isinstance(gate, str) and not gate.startswith(("+", "-"))
    spread = everywhere and (is_name or size < len(dims))
    places = itertools.permutations(range(len(dims)), size) if spread else [tuple(range(size))]
    found = tuple(
        _on(dims, action, qudits)
        for qudits in (places if size <= len(dims) else ())
        for action in actions
        if action.dims == tuple(dims[q] for q in qudits)
    )
    if not found:
        raise InputError(
            f"{gate_name(gate)} acts on {size} qudit(s) of dimensions {actions[0].dims}, and this "
            f"code holds {dims}. Use more modes (--modes), or another gate."
        )
    return found


def performs(lattice: Lattice, operation: LatticeGate, gate: Any) -> Bool[Array, ""]:
    """Whether a traced operation is this logical gate, wherever that fits."""
    actions = placed(lattice.logical_dims, tidied(gate), True)
    kept, dtype = phase_space_indices(lattice.logical_pairs, lattice.modes), operation.shift.dtype
    matrices = np.array([action.matrix for action in actions], dtype)
    phases = np.array([action.phases for action in actions], dtype)
    d = lattice.d[kept].astype(dtype)
    label = jnp.asarray(operation.matrix)[np.ix_(kept, kept)] * (d[:, None] / d)
    # Each of these is a whole number of turns if the two agree.
    turns = jnp.concatenate(
        [
            ((label[None] - matrices) / d[None, :, None]).reshape(len(actions), -1),
            raw_phases(operation, lattice)[kept][None] - phases,
        ],
        axis=1,
    )
    return (jnp.abs(turns - jnp.round(turns)).max(1) < 0.01 / d.max()).any()


def _tableau(text: str) -> LogicalAction:
    try:
        images = [stim.PauliString(word) for word in text.split()]
        half = len(images) // 2
        tableau = stim.Tableau.from_conjugated_generators(xs=images[:half], zs=images[half:])
    except ValueError as error:
        raise InputError(
            f"{text!r:.80} is not a tableau: {error} List the signed images of each X and then "
            'each Z, as in "+XX +IX +ZI +ZZ" for CX.'
        ) from error
    return from_tableau(tableau)


def _instruction(dims: Dims, text: str) -> list[LogicalAction]:
    name, *words = text.split()
    if not words or not all(re.fullmatch(r"[0-9]{1,9}", word) for word in words):
        raise InputError(
            f'Cannot read the gate {text!r:.60}. Write a name and its qudits, as in "CX 1 0". '
            "Commas separate gates, and semicolons join them into one step."
        )
    targets = [checks.integer(f"Each qudit of {text}", int(w), 0, len(dims) - 1) for w in words]
    size, found = len(named_action(name, dims[targets[0]]).dims), []
    for start in range(0, len(targets), size):
        qudits = targets[start : start + size]
        action = named_action(name, dims[qudits[0]])
        if len(set(qudits)) < size or action.dims != tuple(dims[q] for q in qudits):
            raise InputError(f"In {text!r}, {name} needs {size} distinct qudits of one dimension.")
        found.append(_on(dims, action, qudits))
    return found


def _on(dims: Dims, gate: LogicalAction, qudits: Sequence[int]) -> LogicalAction:
    where = phase_space_indices(qudits, len(dims))
    matrix, phases = np.eye(2 * len(dims)), np.zeros(2 * len(dims))
    matrix[np.ix_(where, where)], phases[where] = gate.matrix, np.array(gate.phases, float)
    return from_arrays(dims, matrix, phases)
