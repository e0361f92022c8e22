"""A short implementation of any logical class, computed from its label alone."""

import numpy as np
from jaxtyping import Float, Int

from ..lattice.automorphisms import doubled, inverse, label, phase_space_indices
from ..support.errors import InputError
from .descent import cost, descend_trace, physical, short_frame, squared_norm
from .elimination import eliminate
from .modular import exact_product, overflow_error, primary_parts
from .shears import shear_lifts

_ENTRIES_PER_BATCH = 2**16
# Elimination competes with the shears on this many pairs, and on labels with at most this
# share of the non-zero entries of a random one.
_FEW_PAIRS = 3
_SPARSE = 0.7


def construct_lifts(
    labels: Int[np.ndarray, "K dim dim"],
    dims: tuple[int, ...],
    basis: Float[np.ndarray, "dim dim"],
    *,
    effort: int = 1,
) -> Int[np.ndarray, "K dim dim"]:
    """For each label a short automorphism, not proven minimal, that depends on nothing else.

    The time is about proportional to `effort`, the number of candidates per label.
    """
    dims = tuple(int(d) for d in dims)
    d = doubled(dims)[:, None]
    if effort < 1:
        raise InputError(f"The effort must be at least 1, not {effort}.")
    labels = np.asarray(labels, np.int64) % d
    _check_symplectic(labels, dims)
    frame = short_frame(dims, basis)
    back = inverse(frame, dims)
    batch = max(1, _ENTRIES_PER_BATCH // (d.size**2 * effort))
    lifts = np.empty_like(labels)
    for start in range(0, len(labels), batch):
        framed = label(back, dims) @ labels[start : start + batch] % d @ label(frame, dims) % d
        best = _best_candidates(framed, dims, basis @ frame, effort)
        lifts[start : start + batch] = exact_product(frame, exact_product(best, back))
    return lifts


def _check_symplectic(labels: np.ndarray, dims: tuple[int, ...]) -> None:
    primary_parts(dims)  # Refuses dimensions for which the products below would wrap.
    d = doubled(dims)[:, None]
    matrices, remainder = np.divmod(labels * d.T, d)
    undone = label(inverse(matrices, dims), dims) @ labels
    if remainder.any() or ((undone - np.eye(d.size, dtype=np.int64)) % d).any():
        raise InputError(
            f"A label does not preserve the commutation relations of dimensions {dims}. "
            "Pass the logical action of a Clifford."
        )


def _best_candidates(
    labels: np.ndarray, dims: tuple[int, ...], basis: np.ndarray, effort: int
) -> np.ndarray:
    count, size, _ = labels.shape
    pairs = [pair for pair, d in enumerate(dims) if d > 1]
    candidates = np.tile(np.eye(size, dtype=np.int64), (count, 2 * effort, 1, 1))
    present = np.zeros((count, 2 * effort), bool)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(len(dims)), (effort, 1)), axis=1)
    to_eliminate = np.ones(count, bool)

    if len({dims[pair] for pair in pairs}) == 1:
        modulus, rows = max(dims), phase_space_indices(pairs, len(dims))
        block = (..., rows[:, None], rows)
        candidates[:, :effort][block], present[:, :effort] = shear_lifts(
            labels[block], modulus, trials=4 * effort, keep=effort, sweeps=min(2 * effort, 12)
        )
        candidates[present] = descend_trace(candidates[present], dims, basis)
        density = (labels[block] != 0).mean(axis=(1, 2)) / (1 - 1 / modulus)
        to_eliminate = (len(pairs) <= _FEW_PAIRS) | (density <= _SPARSE) | ~present.any(axis=1)
        orders = orders[:1]
    if to_eliminate.any():
        for slot, order in enumerate(np.unique(orders, axis=0), effort):
            candidates[to_eliminate, slot], present[to_eliminate, slot] = eliminate(
                labels[to_eliminate], dims, basis, order
            )
    if not present.any(axis=1).all():
        raise overflow_error()

    # Singular values are worth computing only where the trace leaves a choice.
    traces = np.full(present.shape, np.inf)
    traces[present] = squared_norm(physical(candidates[present], basis))
    close = traces <= 1.5 * traces.min(axis=1, keepdims=True)
    costs = np.where(close, 0.0, np.inf)
    close &= close.sum(axis=1, keepdims=True) > 1
    costs[close] = cost(candidates[close], basis).round(9)
    # Ties go to the last, elimination, which keeps the identity and plain gates as they are.
    return candidates[np.arange(count), -1 - costs[:, ::-1].argmin(axis=1)]
