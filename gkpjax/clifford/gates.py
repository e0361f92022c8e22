"""Least-squeezing Gaussian implementations of logical gates."""

from collections.abc import Sequence

import numpy as np
import stim

from ..gaussian.operation import Gaussian
from ..lattice import automorphisms
from ..lattice.action import LatticeGate, with_phases
from ..lattice.automorphisms import Matrices, phase_space_indices
from ..lattice.code import Code, require_code
from ..lattice.lattice import Lattice, connected_groups
from ..lifts.construction import construct_lifts
from ..lifts.table import lift_table
from ..lifts.table_search import lattice_cost
from ..support import checks
from ..support.errors import InputError
from .coordinates import to_physical
from .logical import LogicalAction, from_tableau, named_action

_POLISHED_MODES = 4
_POLISH_LIMIT = 64


def lift_labels(lattice: Lattice, labels: Matrices, *, effort: int = 1) -> Matrices:
    """The least-squeezing automorphism known for each class: from the table, or constructed."""
    table = lift_table(lattice)
    if table is None:
        return construct_lifts(labels, lattice.dims, lattice.basis.T, effort=effort)
    return table.lift(labels * lattice.d / lattice.d[:, None]).astype(np.int64)


def embedded(
    lattice: Lattice, gate: LogicalAction, qudits: Sequence[int]
) -> tuple[Matrices, np.ndarray]:
    """The class and phases, on all canonical pairs, of a gate on some of the logical qudits."""
    where = phase_space_indices([lattice.logical_pairs[q] for q in qudits], lattice.modes)
    label, phases = np.diag(1 % lattice.d), np.zeros(2 * lattice.modes)
    label[np.ix_(where, where)], phases[where] = gate.matrix, np.array(gate.phases, dtype=float)
    return label, phases


def implement(lattice: Lattice, label: Matrices, phases: np.ndarray) -> LatticeGate:
    """A least-squeezing gate with this class and these phases, lifting each coupled block alone."""
    n = lattice.modes
    coupled = automorphisms.mode_links(label != 0)
    for component in lattice.components:
        coupled[np.ix_(component.pairs, component.pairs)] = True
    matrix, shift = np.eye(2 * n), np.zeros(2 * n)
    for pairs in connected_groups(coupled):
        where = phase_space_indices(pairs, n)
        local = label[np.ix_(where, where)]
        moves = (local != np.diag(1 % lattice.d[where])).any()
        if moves or phases[where].any():
            modes = sorted(
                m for part in lattice.components if part.pairs[0] in pairs for m in part.modes
            )
            block = lattice.restrict(pairs, modes)
            lift = (
                lift_labels(block, local[None], effort=8)[0]
                if moves
                else np.eye(len(where), dtype=np.int64)
            )
            gate = _plainest(block, lift, phases[where])
            matrix[np.ix_(where, where)], shift[where] = gate.matrix, gate.shift
    return LatticeGate(matrix, shift)


def _plainest(lattice: Lattice, lift: Matrices, phases: np.ndarray) -> LatticeGate:
    """Among lifts that squeeze equally, one with the least shift and then the least rotation."""
    options = lift[None]
    if lattice.modes <= _POLISHED_MODES:
        moves = automorphisms.with_inverses(
            automorphisms.stabilizer_matrices(lattice.dims), lattice.dims
        )
        ceiling, known = lattice_cost(lift, lattice) + 1e-9, 0
        while known < len(options) < _POLISH_LIMIT:
            fresh, known = options[known:, None], len(options)
            near = np.concatenate([moves @ fresh, fresh @ moves]).reshape(-1, *lift.shape)
            options = np.concatenate([options, near[lattice_cost(near, lattice) <= ceiling]])
            options = options[automorphisms.distinct(options)]
    gates = with_phases(options.astype(float), phases, lattice)
    lengths = ((gates.shift @ lattice.basis) ** 2).sum(1)
    order = (
        -np.trace(options, axis1=1, axis2=2),
        lengths.round(9),
        lattice_cost(options, lattice).round(7),
    )
    return gates[np.lexsort(order)[0]]


def logical_gate(
    code: Code, gate: str | stim.Tableau | LogicalAction, qudits: Sequence[int] | None = None
) -> Gaussian:
    """The least-squeezing known implementation of a logical gate, with its shortest shift.

    `gate` is a Stim gate name or tableau, or a `LogicalAction`. On qudits the names are I, X, Y
    (XZ), Z, H (Fourier), S (phase), CX (sum), CZ and SWAP. `qudits` default to the first ones.

    Args:
        code: The GKP code.
        gate: Such as "CX".
        qudits: Those that it acts on.

    >>> gk.logical_gate(gk.square(), "S").symplectic.tolist()
    [[1.0, 0.0], [1.0, 1.0]]
    """
    lattice = require_code(code)
    dims = lattice.logical_dims
    if not dims:
        raise InputError("This code holds no logical qudit, so it has no logical gates.")
    targets = None if qudits is None else checks.distinct_indices("qudits", qudits, len(dims))
    if isinstance(gate, str):
        gate = named_action(gate, dims[targets[0] if targets else 0])
    elif isinstance(gate, stim.Tableau):
        gate = from_tableau(gate)
    checks.instance("gate", gate, LogicalAction, "logical_action gives, a name, or a stim.Tableau")
    targets = targets or list(range(min(len(gate.dims), len(dims))))
    if gate.dims != tuple(dims[q] for q in targets):
        raise InputError(
            f"The gate acts on qudits of dimensions {gate.dims}, but qudits {targets} of the code "
            f"have {tuple(dims[q] for q in targets)}."
        )
    return to_physical(code, implement(lattice, *embedded(lattice, gate, targets)))
