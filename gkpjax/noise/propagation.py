"""The one law by which Gaussian channels compose.

The channel (A, B, c) after the channel (X, Y, d) is

    (A X,  A Y A^T + B,  A d + c).

Callers differ only in how they multiply by A: densely for a state, by its distance from the
identity in a benchmark, and on a few rows for a large circuit.
"""

from collections.abc import Callable

from ..support.numerics import AnyArray, transpose

Triple = tuple[AnyArray, AnyArray, AnyArray]
Affine = Callable[[AnyArray, AnyArray | None], AnyArray]


def propagate(affine: Affine, added: Triple, first: Triple, *, mixes: bool = True) -> Triple:
    """`affine(array, offset)` is A @ array + offset, and `added` has the offset of each part.

    None stands for zero. Y is symmetric, so a scalar A, which `mixes` nothing, needs no transpose.
    """
    (X, Y, d), (excess, B, c) = first, added
    half = affine(Y, None)
    column = affine(d[..., None], None if c is None else c[..., None])
    return affine(X, excess), affine(transpose(half) if mixes else half, B), column[..., 0]


def plus(array: AnyArray, offset: AnyArray | None) -> AnyArray:
    """The sum, in place if `array` is NumPy's."""
    if offset is not None:
        array += offset
    return array
