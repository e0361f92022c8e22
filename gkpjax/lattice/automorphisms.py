"""Integer symplectic automorphisms of a lattice, in canonical coordinates.

`dims` holds the divisor of each canonical pair and A = [[0, D], [-D, 0]]. An automorphism is an
integer W with W^T A W = A. Everything here is batched over leading axes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

Matrices = Int[np.ndarray, "*batch dim dim"]


def doubled(dims: Sequence[int]) -> Int[np.ndarray, " dim"]:
    """The divisor of each lattice coordinate: (D, D)."""
    return np.array([*dims, *dims], dtype=np.int64)


def form(dims: Sequence[int]) -> Int[np.ndarray, "dim dim"]:
    """The canonical symplectic Gram matrix A."""
    return np.kron(np.array([[0, 1], [-1, 0]]), np.diag(np.array(dims, dtype=np.int64)))


def omega(modes: int) -> Int[np.ndarray, "dim dim"]:
    """The symplectic form in qqpp order."""
    return form([1] * modes)


def phase_space_indices(chosen: Sequence[int], modes: int) -> Int[np.ndarray, " dim"]:
    """Positions of the q and then the p of the `chosen` modes (or pairs) among `modes`."""
    return np.array([*chosen, *(modes + mode for mode in chosen)], dtype=np.int64)


def mode_links(nonzero: Bool[np.ndarray, "*batch dim dim"]) -> Bool[np.ndarray, "*batch n n"]:
    """Which 2 x 2 blocks of a qqpp matrix have an entry."""
    n = nonzero.shape[-1] // 2
    return np.asarray(nonzero.reshape(*nonzero.shape[:-2], 2, n, 2, n).any((-4, -2)))


def label(matrices: Matrices, dims: Sequence[int]) -> Matrices:
    """The logical class: Delta W Delta^-1 with row i reduced mod d_i."""
    if set(dims) == {2} and matrices.dtype == np.int64:
        return matrices & 1
    d = doubled(dims)
    return (matrices * d[:, None] // d) % d[:, None]


def inverse(matrices: Matrices, dims: Sequence[int]) -> Matrices:
    """A^-1 W^T A, exactly."""
    n, signed = len(dims), np.array([*dims, *(-d for d in dims)], np.int64)
    halves = matrices.swapaxes(-1, -2).reshape(*matrices.shape[:-2], 2, n, 2, n)
    swapped = halves[..., ::-1, :, ::-1, :].reshape(matrices.shape)
    if len(set(dims)) == 1:
        return swapped * np.sign(signed * signed[:, None])
    return swapped * signed // signed[:, None]


def _symmetric_units(modes: int) -> Iterator[tuple[int, int, Int[np.ndarray, "dim dim"]]]:
    """The paper's 2 N^2 matrices F_jk, with their indices."""
    for j, k in itertools.combinations_with_replacement(range(2 * modes), 2):
        if k != j + modes:
            unit = np.zeros((2 * modes, 2 * modes), dtype=np.int64)
            unit[j, k] = unit[k, j] = 1
            yield j, k, unit


def elementary_generators(dims: Sequence[int]) -> Int[np.ndarray, "count dim dim"]:
    """The 2 N^2 shears that generate every automorphism. Inverses are not included."""
    d, gram = doubled(dims), form(dims)
    shears = [unit @ gram // math.gcd(d[j], d[k]) for j, k, unit in _symmetric_units(len(dims))]
    return np.eye(len(d), dtype=np.int64) + np.array(shears)


def paper_x_matrices(dims: Sequence[int]) -> Int[np.ndarray, "count dim dim"]:
    """The X of the paper's generators: the shears, then a rotation for each divisor 1 or 2."""
    modes = len(dims)
    found = [unit for _, _, unit in _symmetric_units(modes)]
    for pair, divisor in enumerate(dims):
        if divisor <= 2:
            both = phase_space_indices([pair], modes)
            rotation = np.zeros((2 * modes, 2 * modes), dtype=np.int64)
            rotation[np.ix_(both, both)] = [[2 - divisor, 1], [-1, 2 - divisor]]
            found.append(rotation)
    return np.array(found)


def from_x(x_matrices: Matrices, dims: Sequence[int]) -> Matrices:
    """W = I + X A."""
    return np.eye(2 * len(dims), dtype=np.int64) + x_matrices @ form(dims)


def to_x(matrices: Matrices, dims: Sequence[int]) -> Matrices:
    """X = (W - I) A^-1, for logically trivial W."""
    difference = matrices - np.eye(2 * len(dims), dtype=np.int64)
    return difference @ omega(len(dims)).T // doubled(dims)


def stabilizer_matrices(dims: Sequence[int]) -> Int[np.ndarray, "count dim dim"]:
    """The W of the paper's generators. Inverses are not included."""
    return from_x(paper_x_matrices(dims), dims)


def distinct(arrays: np.ndarray) -> Int[np.ndarray, " kept"]:
    """Indices of the first occurrence of each distinct array along the first axis, in order."""
    flat = np.ascontiguousarray(arrays).reshape(len(arrays), -1)
    rows = flat.view(np.dtype((np.void, flat.shape[1] * flat.itemsize))).ravel()
    return np.sort(np.unique(rows, return_index=True)[1])


def with_inverses(matrices: Matrices, dims: Sequence[int]) -> Matrices:
    """The distinct matrices among `matrices` and their inverses."""
    both = np.concatenate([matrices, inverse(matrices, dims)])
    return both[distinct(both)]


def class_representatives(generators: Matrices, dims: Sequence[int]) -> Matrices:
    """One short product of `generators` for each logical class they reach, the identity first."""
    size = 2 * len(dims)
    found = frontier = np.eye(size, dtype=np.int64)[None]
    while len(frontier) and len(generators):
        products = (generators[:, None] @ frontier).reshape(-1, size, size)
        products = products[np.argsort((products**2).sum((1, 2)), kind="stable")]
        everything = np.concatenate([found, products])
        everything = everything[distinct(label(everything, dims))]
        found, frontier = everything, everything[len(found) :]
    return found


def class_count_bound(dims: Sequence[int]) -> int:
    """An upper bound on the number of logical classes, usually within a factor of two."""
    logical = [int(d) for d in doubled(dims) if d > 1]
    return math.prod(math.gcd(*two) for two in itertools.combinations_with_replacement(logical, 2))


def squeezing_cost(symplectic: Float[np.ndarray, "*batch dim dim"]) -> Float[np.ndarray, "*batch"]:
    """Tr ln^2(M M^T), from the block of the Bogoliubov transformation that squeezes."""
    n = symplectic.shape[-1] // 2
    a, b = symplectic[..., :n, :n], symplectic[..., :n, n:]
    c, d = symplectic[..., n:, :n], symplectic[..., n:, n:]
    sinh = np.linalg.svd((a - d + 1j * (b + c)) / 2, compute_uv=False)
    return 8 * (np.arcsinh(sinh) ** 2).sum(-1)
