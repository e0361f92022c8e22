"""The Gaussian stabilizer group: the Gaussian operations that act trivially on a code."""

import dataclasses

import numpy as np
from jaxtyping import ArrayLike, Int

from ..gaussian.operation import Gaussian
from ..lattice import automorphisms
from ..lattice.action import with_phases
from ..lattice.code import Code, require_code
from ..lattice.generators import matrix_generators, stabilizers
from ..support import checks
from ..support.errors import InputError
from .coordinates import code_preserving, to_physical
from .logical import action_of

_LARGEST_X = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class StabilizerGroup:
    """The result of `stabilizer_group`.

    Each element's matrix is S^T (I + X A) S^-T for an integer X, in the canonical basis S with
    symplectic Gram matrix A. `generators` holds one operation for each of `x_matrices`, and then
    the 2N translations. The first `paper_count` matrices are the paper's. `known_complete` says
    whether they are known to generate the whole group.
    """

    code: Code
    generators: Gaussian
    x_matrices: Int[np.ndarray, "count dim dim"]
    paper_count: int
    known_complete: bool

    def contains(self, operation: Gaussian) -> bool:
        """Whether the operation preserves the code and fixes every logical Pauli, with its sign."""
        gate = code_preserving(self.code, operation)
        return not isinstance(gate, str) and action_of(gate, self.code.lattice).is_identity

    def multiply(self, x: ArrayLike, y: ArrayLike) -> Int[np.ndarray, "dim dim"]:
        """X + Y + X A Y, the X matrix of the product in which `y` acts first."""
        x, y = self._checked(x), self._checked(y)
        return x + y + x @ automorphisms.form(self.code.lattice.dims) @ y

    def element(self, x: ArrayLike) -> Gaussian:
        """The stabilizer with this X matrix, and the shortest shift."""
        lattice = self.code.lattice
        matrix = automorphisms.from_x(self._checked(x), lattice.dims).astype(float)
        return to_physical(self.code, with_phases(matrix, np.zeros(len(matrix)), lattice))

    def _checked(self, x: ArrayLike) -> np.ndarray:
        form = automorphisms.form(self.code.lattice.dims)
        given = checks.concrete("X", checks.finite_array("X", x))
        if given.shape != form.shape or (given % 1).any() or np.abs(given).max() > _LARGEST_X:
            raise InputError(f"X must be a {form.shape} matrix of integers up to {_LARGEST_X:,}.")
        whole = given.astype(np.int64)
        if not np.array_equal(whole @ form @ whole.T, whole - whole.T):
            raise InputError("X must satisfy X A X^T = X - X^T, or I + X A is not symplectic.")
        return whole


def stabilizer_group(code: Code) -> StabilizerGroup:
    """The group's generators, with its product rule and its membership test.

    Args:
        code: The GKP code.

    >>> group = gk.stabilizer_group(gk.square(dimension=3))
    >>> group.paper_count, len(group.x_matrices), group.known_complete
    (2, 3, True)
    """
    lattice = require_code(code)
    matrices, complete = matrix_generators(lattice.dims)
    return StabilizerGroup(
        code,
        to_physical(code, stabilizers(lattice, matrices)),
        automorphisms.to_x(matrices, lattice.dims),
        len(automorphisms.paper_x_matrices(lattice.dims)),
        complete,
    )


def stabilizer_generators(code: Code) -> Gaussian:
    """The generators of the Gaussian stabilizer group, translations last, as one batch.

    Args:
        code: The GKP code.

    >>> gk.stabilizer_generators(gk.square(modes=2)).symplectic.shape
    (14, 4, 4)
    """
    return stabilizer_group(code).generators
