"""The coordinates in which moments are carried, and block matrices on them.

Each mode has an ideal point y and an error e, as in the trajectory engine. Rows are e in qqpp order
and then, if noise can turn the one into the other, y. Matrices are sparse unless they are small.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

# A NumPy array, or a SciPy sparse one.
Matrix = Any
Rows = Int[np.ndarray, "blocks dim"]
Blocks = Float[np.ndarray, "blocks height width"]

_DENSE_SIZE = 160
# A sparse matrix drops what is this small beside its unit, and keeps at most so many entries.
_NEGLIGIBLE, _MOST_ENTRIES = 1e-7, 2**20


class Moments(NamedTuple):
    """The covariance of (e, y), the mean of e, and the mean of y, which is the envelope's shift.

    `last_centre` is the latest shift of each mode that was not zero.
    """

    covariance: Matrix
    mean: Float[np.ndarray, " dim"]
    centre: Float[np.ndarray, " dim"]
    last_centre: Float[np.ndarray, " dim"]


class Space:
    """`parts` is 2 if y is carried, and 1 if not. `fresh` is a fresh quadrature's covariance."""

    def __init__(self, epsilon: Float[np.ndarray, " modes"], parts: int) -> None:
        self.modes, self.parts, self.dim = len(epsilon), parts, 2 * len(epsilon)
        self.size = parts * self.dim
        ideal, error = 1 / np.tanh(epsilon) / (4 * np.pi), np.tanh(epsilon / 2) / (2 * np.pi)
        # (sech - 1) coth / 4 pi is minus half of the error's variance.
        fresh = np.array([[error, -error / 2], [-error / 2, ideal]])[:parts, :parts]
        self.fresh: Float[np.ndarray, "dim parts parts"] = np.tile(fresh.T, (2, 1, 1))
        self.unit = float(error.min())
        self.identity = self.diagonal(np.ones(self.size))

    def start(self) -> Moments:
        rows = self.every_part(np.arange(self.dim)[:, None])
        return Moments(self.matrix([(rows, rows, self.fresh)]), *np.zeros((3, self.dim)))

    def rows(self, modes: Sequence[int] | np.ndarray) -> Rows:
        """The rows of e on these modes, which may be a batch."""
        return np.concatenate([modes, np.add(modes, self.modes)], axis=-1)

    def every_part(self, rows: Rows) -> Rows:
        return np.concatenate([rows + part * self.dim for part in range(self.parts)], axis=-1)

    def matrix(self, blocks: Iterable[tuple[Rows, Rows, Blocks]], height: int = -1) -> Matrix:
        """The sum of these batches of blocks, each at its rows and columns."""
        entries = [[np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]]
        for rows, columns, values in blocks:
            spread = np.broadcast_arrays(rows[:, :, None], columns[:, None, :], values)
            for found, part in zip(entries, spread, strict=True):
                found.append(part.ravel())
        rows, columns, values = map(np.concatenate, entries)
        shape = self.size if height < 0 else height, self.size
        if self.size <= _DENSE_SIZE:
            flat = np.bincount(rows * self.size + columns, values, shape[0] * shape[1])
            return flat.reshape(shape)
        kept = values != 0
        return scipy.sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape)

    def diagonal(self, values: np.ndarray) -> Matrix:
        if self.size <= _DENSE_SIZE:
            return np.diag(values)
        return scipy.sparse.diags_array(values, format="csr")

    def acting(self, blocks: Iterable[tuple[Rows, Blocks]]) -> Matrix:
        """The matrix that applies these blocks, on disjoint rows, to e and y alike."""
        changes = [(rows, values - np.eye(rows.shape[1])[None]) for rows, values in blocks]
        offsets = self.dim * np.arange(self.parts)
        placed = [(rows + at, rows + at, change) for rows, change in changes for at in offsets]
        return self.identity + self.matrix(placed)


def blocks_of(matrix: Matrix, rows: Rows) -> Blocks:
    """The diagonal blocks on these rows."""
    first, second = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
    return np.asarray(matrix[first.ravel(), second.ravel()]).reshape(first.shape)


def congruence(outer: Matrix, inner: Matrix, unit: float) -> Matrix:
    """outer @ inner @ outer^T, less the negligible entries if it is sparse."""
    product = outer @ inner @ outer.T
    if isinstance(product, np.ndarray):
        return product
    product = product.tocsr()
    sizes, floor = np.abs(product.data), _NEGLIGIBLE * unit
    if len(sizes) > _MOST_ENTRIES:
        floor = max(floor, np.partition(sizes, -_MOST_ENTRIES)[-_MOST_ENTRIES])
    product.data[sizes < floor] = 0
    product.eliminate_zeros()
    return product
