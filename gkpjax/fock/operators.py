"""Translations, and their action on a density matrix with one axis per mode and side."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from ..support import checks
from ..support.errors import InputError
from ..support.numerics import AnyArray, cast, turns

einsum = functools.partial(jnp.einsum, precision="highest")
_LONGEST_SHIFT = 20.0


def working_size(cutoff: int, *shifts: AnyArray) -> int:
    """Enough Gauss-Hermite nodes for translations of the lowest `cutoff` levels to be exact."""
    known = [
        np.abs(np.asarray(part)).max(initial=0) for part in shifts if not checks.is_traced(part)
    ]
    longest = max([4.0, *known])
    if longest > _LONGEST_SHIFT:
        raise InputError(
            f"A translation of length {longest:.3g} is too long for Fock space; the limit is "
            f"{_LONGEST_SHIFT:g}. Use shorter generators or points."
        )
    return nodes_for(cutoff, longest)


def nodes_for(cutoff: int, length: float) -> int:
    reach = math.sqrt(cutoff) + math.sqrt(math.pi) * math.ceil(length) + 3
    return math.ceil((cutoff + reach**2) / 2)


@functools.lru_cache(maxsize=4)
def position_basis(cutoff: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of q on `size` levels, and the first rows of its eigenvectors."""
    nodes, vectors = scipy.linalg.eigh_tridiagonal(
        np.zeros(size), np.sqrt(np.arange(1, size) / (4 * np.pi))
    )
    return nodes, vectors[:cutoff].copy()


def translations(shifts: Array, cutoffs: tuple[int, ...], sizes: tuple[int, ...]) -> list[Array]:
    """For each mode, the matrix elements of T(shift) between the levels that are kept."""
    factors = []
    for mode, (cutoff, size) in enumerate(zip(cutoffs, sizes, strict=True)):
        nodes, vectors = position_basis(cutoff, size)
        levels = np.arange(cutoff)
        nodes, vectors, parity = cast(
            (nodes[None], vectors, 1j ** ((levels[:, None] - levels) % 2)), shifts.dtype
        )
        q, p = shifts[:, mode, None], shifts[:, len(cutoffs) + mode, None]
        length = jnp.hypot(q, p)
        # A kick along p is diagonal in q. Its cosine and sine fill alternate diagonals.
        kick = turns(length * nodes)
        along_p = einsum("smx,nx->smn", vectors[None] * (kick.real + kick.imag)[:, None], vectors)
        turn = turns(jnp.arctan2(-q, p) / (2 * np.pi) * levels[None].astype(q.dtype))
        factors.append(turn[:, :, None] * parity[None] * along_p * turn[:, None].conj())
    return factors


def left(factors: list[Array], density: Array) -> Array:
    """The sum of the tensor products of `factors`, times the density matrix."""
    if len(factors) == 1:
        return einsum("ma,ab->mb", factors[0].sum(0), density)
    return einsum("sma,sanxy->mnxy", factors[0], einsum("snb,abxy->sanxy", factors[1], density))


def adjoint(density: Array) -> Array:
    return density.conj().transpose(np.roll(np.arange(density.ndim), density.ndim // 2))


def conjugated(factors: list[Array], density: Array) -> Array:
    return left(factors, adjoint(left(factors, density)))


def expectations(factors: list[Array], density: Array) -> Array:
    """That of each tensor product of `factors`."""
    return einsum("sma,am->s" if len(factors) == 1 else "sma,snb,abmn->s", *factors, density)
