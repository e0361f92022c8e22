"""Generators of the Gaussian stabilizer group, in lattice coordinates."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..support.errors import InputError
from . import automorphisms
from .action import LatticeGate, join_gates, with_phases
from .automorphisms import Matrices
from .lattice import Lattice

MAX_GROUP_MODES = 24
_MAX_SCHREIER_CLASSES = 1500
_BEAM_WIDTH, _BEAM_DEPTH = 16, 4
# Divisors for which every Schreier generator reduces to the identity under the listed set, or
# the set generates a normal subgroup and Mennicke's theorem applies.
_PAPER_SET_COMPLETE = {
    *((1,), (2,), (1, 1), (1, 2), (2, 2), (1, 3), (1, 4), (1, 5)),
    *((1, 1, 2), (1, 2, 2), (2, 2, 2), (2, 2, 2, 2)),
}
_TRANSVECTIONS_COMPLETE = {(3,), (2, 4), (3, 3), (4, 4), (5, 5), (3, 3, 3)}


class MatrixGenerators(NamedTuple):
    matrices: Int[np.ndarray, "count dim dim"]
    known_complete: bool


@functools.cache
def matrix_generators(dims: tuple[int, ...]) -> MatrixGenerators:
    """The paper's generators, followed by those that it lacks."""
    if len(dims) > MAX_GROUP_MODES:
        raise InputError(
            f"Stabilizer generators are listed for at most {MAX_GROUP_MODES} modes; "
            f"got {len(dims)}. Work on the modes that a gate touches."
        )
    paper = automorphisms.stabilizer_matrices(dims)
    ordered = tuple(sorted(dims))
    if ordered in _PAPER_SET_COMPLETE or max(dims) <= 2:
        return MatrixGenerators(paper, ordered in _PAPER_SET_COMPLETE)
    repaired = np.concatenate([paper, _transvections(dims)])
    if ordered in _TRANSVECTIONS_COMPLETE:
        return MatrixGenerators(repaired, True)
    if len(dims) > 2 or automorphisms.class_count_bound(dims) > _MAX_SCHREIER_CLASSES:
        return MatrixGenerators(repaired, False)
    return MatrixGenerators(schreier_completion(repaired, dims), True)


def _transvections(dims: tuple[int, ...]) -> Matrices:
    vectors = np.tile(np.eye(len(dims), dtype=np.int64)[np.array(dims) >= 3], 2)
    return automorphisms.from_x(vectors[:, :, None] * vectors[:, None, :], dims)


def schreier_completion(generators: Matrices, dims: tuple[int, ...]) -> Matrices:
    """Extend `generators` until every Schreier generator of the group is a product of them."""
    size = 2 * len(dims)
    shears = automorphisms.elementary_generators(dims)
    classes = automorphisms.class_representatives(automorphisms.with_inverses(shears, dims), dims)
    index = {key.tobytes(): i for i, key in enumerate(automorphisms.label(classes, dims))}
    moved = (shears[:, None] @ classes).reshape(-1, size, size)
    home = classes[[index[key.tobytes()] for key in automorphisms.label(moved, dims)]]
    pending = automorphisms.inverse(home, dims) @ moved
    while len(pending := _irreducible(pending, generators, dims)):
        shortest = (pending**2).sum((1, 2)).argmin()
        if not _is_product(pending[shortest], generators, dims):
            generators = np.concatenate([generators, pending[shortest][None]])
        pending = np.delete(pending, shortest, axis=0)
    return generators


def _is_product(element: Matrices, generators: Matrices, dims: tuple[int, ...]) -> bool:
    """Whether a beam search, which can climb where descent is stuck, reaches the identity."""
    moves = automorphisms.with_inverses(generators, dims)
    beam = element[None]
    for _ in range(_BEAM_DEPTH):
        options = np.concatenate([beam, _neighbours(beam, moves).reshape(-1, *element.shape)])
        options = options[automorphisms.distinct(options)]
        beam = options[np.argsort(_distance(options), kind="stable")[:_BEAM_WIDTH]]
    return bool(_distance(beam[0]) == 0)


def _neighbours(elements: Matrices, moves: Matrices) -> Matrices:
    return np.concatenate([moves @ elements[:, None], elements[:, None] @ moves], axis=1)


def _distance(elements: Matrices) -> np.ndarray:
    return ((elements - np.eye(elements.shape[-1])) ** 2).sum((-2, -1))


def _irreducible(elements: Matrices, generators: Matrices, dims: tuple[int, ...]) -> Matrices:
    """What is left of `elements` after greedy descent towards the identity, less the identity."""
    moves = automorphisms.with_inverses(generators, dims)
    stuck = [elements[:0]]
    while len(elements := elements[_distance(elements) > 0]):
        elements = elements[automorphisms.distinct(elements)]
        options = _neighbours(elements, moves)
        distances = _distance(options)
        closer = distances.min(1) < _distance(elements)
        stuck.append(elements[~closer])
        elements = options[np.arange(len(elements)), distances.argmin(1)][closer]
    return np.concatenate(stuck)


def stabilizers(lattice: Lattice, matrices: Matrices) -> LatticeGate:
    """The logically trivial `matrices` with their shifts, followed by the 2N translations."""
    size = 2 * lattice.modes
    translations = LatticeGate(np.tile(np.eye(size), (size, 1, 1)), np.eye(size))
    return join_gates([with_phases(matrices.astype(float), np.zeros(size), lattice), translations])
