"""Homodyne readout in Fock space."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..decoders.axes import pauli_axes
from ..lattice.code import Code, require_code
from ..support import checks
from ..support.numerics import AnyArray, cast, float_dtype, times_omega
from .conversion import as_density, own_cutoffs
from .operators import expectations, nodes_for, position_basis, translations


def survival(state: Any, code: Code, *, cutoff: int | Sequence[int] | None = None) -> Array:
    """The probability that every logical qudit reads zero, by homodyne detection.

    `state` is a ket or a density matrix, which is not renormalised. Only a dynamiqs array needs no
    `cutoff`.

    Args:
        state: Of shape [levels], [levels, 1] or [levels, levels].
        code: The GKP code.
        cutoff: The levels kept: one number, or one for each mode.
    """
    cutoffs, dtype = own_cutoffs(state, cutoff, require_code(code).modes), float_dtype(state)
    factors = zero_projectors(code, np.zeros((1, 2 * code.modes)), cutoffs)[0]
    density = as_density(state, cutoffs, dtype)
    return expectations([part[0] for part in cast(factors, dtype)], density).sum().real


def zero_projectors(
    code: Code, offsets: Float[AnyArray, "count dim"], cutoffs: tuple[int, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    """For each distinct offset of the grid, terms whose real part is the projector on zero.

    Each mode has an array [distinct, terms, cutoff, cutoff]. Then comes the index of each offset.
    """
    axes, phases = (checks.concrete("To read the survival, the code", x) for x in pauli_axes(code))
    moved = checks.concrete("To read the survival, the rounds", offsets) @ times_omega(axes).T
    # Offsets are halves of stabilizers, so they turn a phase by multiples of 1 / 2d.
    steps = 2 * np.array(code.qudit_dimensions)
    distinct, index = np.unique(np.rint(moved * steps) % steps, axis=0, return_inverse=True)
    each = [_projector(code, axes, phases + turn / steps, cutoffs) for turn in distinct]
    return [np.stack(parts) for parts in zip(*each, strict=True)], index.ravel().astype(np.int32)


def _projector(code: Code, axes: np.ndarray, phases: np.ndarray, cutoffs: tuple) -> list:
    """A bin is the Fourier series sum_k sinc(k / d) Z^k / d, which ends where translations no
    longer join two levels."""
    dims, modes = np.array(code.qudit_dimensions), len(cutoffs)
    reach = 2 * math.sqrt(max(cutoffs) / math.pi) + 3
    sizes = tuple(nodes_for(cutoff, reach) for cutoff in cutoffs)
    tops = (reach / np.linalg.norm(axes, axis=1)).astype(int)
    touched = np.abs(axes.reshape(-1, 2, modes)).max(1) > 1e-12
    if (touched.sum(1) > 1).any():
        ranges = (range(-2 * top, 2 * top + 1) for top in tops)
        powers = np.array([k for k in itertools.product(*ranges) if k >= (0,) * len(k)])
        weights = (np.sinc(powers / dims) / dims).prod(1) * (1 + powers.any(1))
        kept = (np.abs(weights) > 1e-14) & (np.linalg.norm(powers @ axes, axis=1) < reach)
        first, *rest = translations(cast(powers[kept] @ axes, float_dtype()), cutoffs, sizes)
        weights = weights[kept] * np.exp(2j * np.pi * powers[kept] @ phases)
        return [np.asarray(first) * weights[:, None, None], *map(np.asarray, rest)]
    factors = [np.eye(cutoff, dtype=complex)[None] for cutoff in cutoffs]
    for axis, phase, d, top, mode in zip(axes, phases, dims, tops, touched.argmax(1), strict=True):
        (q, p), k = axis[mode::modes], np.arange(-top, top + 1)
        nodes, vectors = position_basis(cutoffs[mode], sizes[mode])
        bins = np.cos(2 * np.pi * np.outer(phase + np.hypot(q, p) * nodes, k)) @ np.sinc(k / d) / d
        turn = np.exp(1j * np.arctan2(-q, p) * np.arange(cutoffs[mode]))
        factors[mode] = (turn[:, None] * (vectors * bins @ vectors.T) * turn.conj())[None]
    return factors
