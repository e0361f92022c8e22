"""Lifts for all the prefixes of a scrambling circuit at once.

A short lift stays nearly as short for a few gates, forwards or backwards. So every few prefixes get
a constructed one, each of which is carried both ways, and the circuit hops between these lineages.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from ..lattice.automorphisms import inverse, mode_links
from ..lattice.lattice import Lattice
from .construction import construct_lifts
from .descent import descend_trace, physical, squared_norm
from .modular import exact_product

_SPACING, _REACH = 10, 16
# A hop is a harsh step, which must save this much of one envelope's trace.
_HOP = 0.25
# The share of a random label's entries above which one has no structure to exploit.
_DENSE = 0.7


def is_scrambled(labels: Int[np.ndarray, "K dim dim"], lattice: Lattice) -> Bool[np.ndarray, " K"]:
    """Whether each label is dense, and joins all the pairs."""
    logical = lattice.d > 1
    dense = (labels[:, logical][:, :, logical] != 0).mean((1, 2)) > _DENSE / 2
    links = mode_links(labels != 0)[:, logical[: lattice.modes]][:, :, logical[: lattice.modes]]
    return np.asarray(dense & (links | links.mT).all(1).any(1))


def lifts_along(
    labels: Int[np.ndarray, "K dim dim"], gates: Int[np.ndarray, "K dim dim"], lattice: Lattice
) -> Int[np.ndarray, "K dim dim"]:
    """A short lift of each label, where label k follows from the one before it by gate k."""
    dims, basis, count = lattice.dims, lattice.basis.T, len(labels)
    seeds = np.unique(np.arange(_SPACING // 2, count + _SPACING, _SPACING).clip(0, count - 1))
    start = construct_lifts(labels[seeds], dims, basis, effort=3 * len(dims))
    # Lineages that overlap in time take different lanes.
    lanes = np.arange(len(seeds)) % (2 * _REACH // _SPACING + 2)
    lifts = np.zeros((count, lanes.max() + 1, *labels.shape[1:]), np.int64)
    lifts[seeds, lanes] = start
    for direction, moves in (1, gates), (-1, np.roll(inverse(gates, dims), -1, 0)):
        carried, times, own = start, seeds, lanes
        for _ in range(_REACH):
            inside = (times + direction >= 0) & (times + direction < count)
            carried, times, own = carried[inside], times[inside] + direction, own[inside]
            carried = descend_trace(exact_product(moves[times], carried), dims, basis)
            lifts[times, own] = carried
    traces = squared_norm(physical(lifts, basis))
    costs = np.where(traces > 0, np.log(traces.clip(1)), np.inf)
    return lifts[np.arange(count), _cheapest_path(costs)]


def _cheapest_path(costs: Float[np.ndarray, "K lanes"]) -> Int[np.ndarray, " K"]:
    """Viterbi's method, for one price of every change of lane."""
    totals = costs.copy()
    for before, now in itertools.pairwise(totals):
        now += np.minimum(before, before.min() + _HOP)
    path = [totals[-1].argmin()]
    for before in totals[-2::-1]:
        path.append(path[-1] if before[path[-1]] <= before.min() + _HOP else before.argmin())
    return np.array(path[::-1])
