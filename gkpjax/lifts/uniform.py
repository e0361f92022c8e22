"""Uniformly random elements of the logical symplectic group, for any dimensions."""

import math

import numpy as np
from jaxtyping import Int

from ..lattice.automorphisms import doubled
from ..support.errors import InputError
from .modular import PrimaryPart, primary_parts, reciprocals

_ENTRIES_PER_DRAW = 2**14


def random_labels(
    dims: tuple[int, ...], rng: np.random.Generator, count: int
) -> Int[np.ndarray, "count dim dim"]:
    """Exactly uniform labels. The first k of them do not depend on `count`."""
    if count < 0:
        raise InputError(f"Cannot draw {count} Cliffords. Ask for zero or more.")
    dims = tuple(int(d) for d in dims)
    size = 2 * len(dims)
    # Whole batches of a fixed size, so that the random stream is read alike for every count.
    batch = max(1, _ENTRIES_PER_DRAW // size**2)
    labels = np.zeros((math.ceil(count / batch), batch, size, size), np.int64)
    for drawn in labels:
        for part in primary_parts(dims):
            drawn += part.idempotent * _random_basis(dims, part, rng, batch)
    return labels.reshape(-1, size, size)[:count] % doubled(dims)[:, None]


def _random_basis(
    dims: tuple[int, ...], part: PrimaryPart, rng: np.random.Generator, count: int
) -> Int[np.ndarray, "count dim dim"]:
    """A uniform symplectic basis of one primary part, by Gram-Schmidt on random vectors.

    Pairs are drawn by falling order. Every conjugate pair of the highest order left extends to
    a basis in equally many ways, so drawing each uniformly makes the whole basis uniform.
    """
    modes, modulus, orders = len(dims), part.modulus, part.orders
    # Commutation phases are counted in units of 1 / modulus of a turn.
    weights = np.array([math.lcm(*dims) // d % modulus for d in dims])
    steps = modulus // orders[:modes]
    inverses = reciprocals(modulus)
    units = inverses[weights // steps + (orders[:modes] == 1)]
    columns = np.zeros((count, 2 * modes, 2 * modes), np.int64)

    def pairing(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        turned = np.concatenate([right[:, modes:], -right[:, :modes]], axis=1)
        return left.mT @ (np.tile(weights, 2)[:, None] * turned % modulus) % modulus

    for mode in np.argsort(steps, kind="stable")[: np.count_nonzero(orders[:modes] > 1)]:
        waiting = np.arange(count)
        while waiting.size:
            chosen = columns[waiting]
            pair = rng.integers(orders[:, None], size=(waiting.size, 2 * modes, 2))
            overlap = pairing(chosen, pair) // np.tile(steps, 2)[:, None]
            overlap = overlap * np.tile(units, 2)[:, None] % modulus
            along = np.concatenate([-overlap[:, modes:], overlap[:, :modes]], axis=1)
            pair = (pair - chosen @ along) % orders[:, None]
            phase = pairing(pair, pair)[:, 0, 1] // steps[mode] * units[mode] % modulus
            pair[:, :, 1] = pair[:, :, 1] * inverses[phase, None] % orders
            conjugate = phase % part.prime != 0
            columns[waiting[conjugate], :, mode::modes] = pair[conjugate]
            waiting = waiting[~conjugate]
    return columns
