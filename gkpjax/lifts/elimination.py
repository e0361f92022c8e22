"""Lifts for any dimensions, by symplectic Gaussian elimination with descent after each pair.

The entries grow exponentially with the number of dense pairs, so this suits few modes, sparse
labels and the mixed dimensions that the shear factorisation does not cover.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from ..lattice.automorphisms import doubled, inverse
from .descent import descend_trace
from .modular import LARGEST_ENTRY, PrimaryPart, centred, primary_parts, reciprocals


def eliminate(
    labels: Int[np.ndarray, "K dim dim"],
    dims: tuple[int, ...],
    basis: Float[np.ndarray, "dim dim"],
    priority: Int[np.ndarray, " modes"],
) -> tuple[Int[np.ndarray, "K dim dim"], Bool[np.ndarray, " K"]]:
    """Lifts, and which of them fit in 64 bits. `priority` orders the pairs of equal dimension."""
    d = doubled(dims)
    identity = np.eye(d.size, dtype=np.int64)
    labels = labels.copy()
    undo = np.tile(identity, (len(labels), 1, 1))
    fits = np.ones(len(labels), bool)
    for order, parts in _schedules(dims, priority).items():
        for mode in order:
            active = [part for part in parts if part.orders[mode] > 1]
            changed = np.zeros(len(labels), bool)
            for pivot, amounts in _clearing_steps(labels, d, mode, active):
                shared = np.gcd(d, d[pivot])
                amounts = centred(amounts, shared)
                if not amounts.any():
                    continue
                changed |= amounts.any(axis=1)
                growth = 1.0 + np.abs(amounts) @ (np.maximum(d, d[pivot]) // shared)
                fits &= growth * np.abs(undo).max(axis=(1, 2)) <= LARGEST_ENTRY
                undo[~fits] = identity
                _transvect(undo, pivot, amounts * (d[pivot] // shared), amounts * (d // shared))
                _transvect(labels, pivot, amounts * (d // shared), amounts * (d[pivot] // shared))
                labels -= labels // d[:, None] * d[:, None]
            undo[~fits] = identity
            undo[changed] = descend_trace(undo[changed], dims, basis)
    return inverse(undo, dims), fits


def _schedules(
    dims: tuple[int, ...], priority: np.ndarray
) -> dict[tuple[int, ...], list[PrimaryPart]]:
    """Each prime clears its pairs by falling order. Primes that agree on it share their steps."""
    schedules: dict[tuple[int, ...], list[PrimaryPart]] = {}
    for part in primary_parts(dims):
        order = np.lexsort((priority, -np.array(dims), -part.orders[: len(dims)]))
        schedules.setdefault(tuple(order.tolist()), []).append(part)
    return schedules


def _transvect(matrices: np.ndarray, pivot: int, outward: np.ndarray, inward: np.ndarray) -> None:
    """In place: add the pivot's conjugate row to other rows, and their conjugates to its row."""
    size = matrices.shape[1]
    signs = np.repeat([1, -1], size // 2)
    inward = inward * signs * (np.arange(size) != pivot)
    gathered = np.einsum("ka,kab->kb", np.roll(inward, size // 2, axis=1), matrices)
    matrices += signs[pivot] * outward[:, :, None] * matrices[:, None, (pivot + size // 2) % size]
    matrices[:, pivot] += gathered


def _clearing_steps(
    labels: np.ndarray, d: np.ndarray, mode: int, parts: list[PrimaryPart]
) -> Iterator[tuple[int, np.ndarray]]:
    """Transvections (pivot, amounts) that turn a pair's columns into unit vectors.

    The caller applies each to `labels`, in place, before asking for the next.
    """
    modes = d.size // 2
    q, p = mode, mode + modes
    index = np.arange(d.size)
    x, z = labels[:, :, q], labels[:, :, p]

    def quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        total = np.zeros_like(x)
        for part in parts:
            ratio = top * reciprocals(part.modulus)[bottom % part.modulus] % part.modulus
            total += part.idempotent * ratio
        return total

    # First x_q becomes a unit, then 1.
    for part in parts:
        units = (x % part.prime != 0) & (part.orders == part.orders[q])
        source = np.where(units[:, p], p, units.argmax(axis=1))
        yield q, part.idempotent * ((index == (source[:, None] + modes) % d.size) & ~units[:, [q]])
    yield p, quotient(x[:, [p]] + x[:, [q]] - 1, x[:, [q]]) * (index == p)
    unfinished = np.zeros_like(x)
    for part in parts:
        unfinished[:, q] += part.idempotent * (x[:, q] % part.orders[q] != 1)
    yield q, unfinished

    others = index % modes != mode
    scales = d // np.gcd(d, d[q])
    for pivot, column, sign in ((p, x, 1), (q, z, -1)):
        # The rows of one step must commute, so positions and momenta go separately.
        for rows in (others & (index < modes), others & (index >= modes), index == pivot):
            yield pivot, quotient(sign * column, scales) * rows
