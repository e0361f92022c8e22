"""On the host, the step from an envelope to the least known lift after a gate."""

import numpy as np

from ..clifford.gates import lift_labels
from ..lattice import automorphisms
from ..lattice.automorphisms import squeezing_cost
from ..lattice.lattice import Lattice
from ..lifts.continuation import next_lift
from ..lifts.modular import exact_product
from ..lifts.table import lift_table
from .sites.layout import Patch, in_phase_space
from .sites.tracking import TIE


def small_lifts(labels: np.ndarray, dims: tuple[int, ...], basis: np.ndarray) -> np.ndarray | None:
    """Table lifts for a block of a larger code, in the form that `next_lift` takes."""
    lattice = Lattice(basis.T, dims, [0] * len(basis))
    return None if lift_table(lattice) is None else lift_labels(lattice, labels)


def lift_step(now: np.ndarray, gate: np.ndarray, region: Patch) -> np.ndarray:
    """The matrix that takes the envelope `now` to the least known lift after `gate`."""
    lattice, before = region.lattice, now.astype(np.int64)
    table = lift_table(lattice)
    if table is None:
        whole = gate.astype(np.int64)
        after = next_lift(before, whole, lattice.dims, lattice.basis.T, small=small_lifts)
    else:
        options = np.stack([gate @ now, table.lift(gate @ now)])
        kept, fresh = squeezing_cost(in_phase_space(options, lattice))
        if kept < fresh + TIE:
            return gate
        after = options[1]
    step = exact_product(after, automorphisms.inverse(before, lattice.dims)).astype(float)
    return gate if np.array_equal(step, gate) else _mildest(after, before, region)


def _mildest(after: np.ndarray, before: np.ndarray, region: Patch) -> np.ndarray:
    """A mild step between two envelopes. Negating a site of qubits is a stabilizer that does not
    squeeze, so either side of `after` may negate any of them."""
    lattice = region.lattice
    undo = automorphisms.inverse(before, lattice.dims)
    # In phase space, the step's trace with signs s on the right is s^T weights s.
    left, right = (in_phase_space(matrix.astype(float), lattice) for matrix in (after, undo))
    by_mode, by_pair = np.zeros((2, len(lattice.components), 2, lattice.modes))
    for site, component in enumerate(lattice.components):
        by_mode[site][:, component.modes], by_pair[site][:, component.pairs] = 1, 1
    by_mode, by_pair = (part.reshape(len(part), -1) for part in (by_mode, by_pair))
    weights = by_mode @ (left.T @ left * (right @ right.T)) @ by_mode.T
    np.fill_diagonal(weights, 0)
    signs = np.ones(len(weights))
    while (gains := signs * (weights @ signs)).max() > TIE * (1 + np.abs(weights).max()):
        signs[gains.argmax()] *= -1
    step = exact_product(after * (signs @ by_pair), undo).astype(float)
    # Signs on the left change no squeezing, but can spare a site from being touched.
    return (np.where(by_pair @ np.diag(step) < 0, -1, 1) @ by_pair)[:, None] * step + 0.0
