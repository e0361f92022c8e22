"""Lifts for equal dimensions as four shears, whose size is polynomial in the modes.

With U(s) = [[1, s], [0, 1]] and L(s) = [[1, 0], [s, 1]], a label [[a, b], [c, e]] with e
invertible is U(s1) L(s2) U(s3) L(s4) for any invertible symmetric s2 that makes e^-1 s2
symmetric. The map (e^T)^k w -> e^k v is such a matrix whenever v and w are cyclic vectors.
Quarter turns and swaps of the modes, which cost nothing on a square code, bring e to that case
and give many factorisations. The lightest are kept and their integer entries are annealed.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from ..lattice.automorphisms import inverse
from .descent import parabolas, squared_norm
from .modular import LARGEST_ENTRY, invert_modulo

_VECTORS = 8  # Choices of v, and of w, for each e.
_ROUNDS = 200
_PLAIN_ROUNDS = 16  # Later rounds add a fifth shear, for labels that no rearrangement suits.
_TEMPERATURE = 0.09


def shear_lifts(
    labels: Int[np.ndarray, "K dim dim"], modulus: int, *, trials: int, keep: int, sweeps: int
) -> tuple[Int[np.ndarray, "K keep dim dim"], Bool[np.ndarray, "K keep"]]:
    """Up to `keep` lifts of each label, from `trials` rearrangements, and which are present."""
    count, size, _ = labels.shape
    lifts = np.zeros((count, keep, size, size), np.int64)
    found = np.zeros((count, keep), bool)
    waiting = np.arange(count)
    pieces = []
    for attempt in range(_ROUNDS):
        turns, vectors = _trials(size // 2, modulus, trials, attempt)
        owner, trial, shears = _factorise(labels[waiting], modulus, turns, vectors)
        # Each shear multiplies the trace by about 1 + its squared norm over the dimension.
        weight = np.log1p(squared_norm(shears) / size).sum(axis=1)
        order = np.lexsort((weight, owner))
        rank = np.arange(owner.size) - np.searchsorted(owner, owner)
        best = order[rank < keep]
        pieces.append((waiting[owner[best]], rank[rank < keep], turns[trial[best]], shears[best]))
        waiting = np.delete(waiting, owner)
        if not waiting.size:
            break
    owner, rank, turns, shears = (np.concatenate(column) for column in zip(*pieces, strict=True))
    shears = _anneal(shears.astype(float), modulus, rank, keep, sweeps)
    back = inverse(turns, (1,) * (size // 2))
    fits = (np.abs(back) @ _product(np.abs(shears))).max(axis=(1, 2), initial=0) <= LARGEST_ENTRY
    lifts[owner[fits], rank[fits]] = back[fits] @ _product(shears[fits])
    found[owner, rank] = fits
    return lifts, found


@functools.lru_cache(maxsize=64)
def _trials(modes: int, modulus: int, trials: int, attempt: int) -> tuple[np.ndarray, np.ndarray]:
    """Fixed pseudo-random rearrangements of the modes, and starting vectors for each."""
    rng = np.random.default_rng([modes, attempt])
    swaps = np.eye(modes, dtype=np.int8)[[rng.permutation(modes) for _ in range(trials)]]
    turned = rng.integers(2, size=(trials, modes, 1), dtype=np.int8) * swaps
    turns = np.block([[swaps - turned, turned], [-turned, swaps - turned]])
    if attempt >= _PLAIN_ROUNDS:
        upper = np.triu(rng.integers(-1, 2, size=(trials, modes, modes), dtype=np.int8))
        turns[:, modes:] += (upper + np.triu(upper, 1).mT) @ turns[:, :modes]
    return turns, rng.integers(modulus, size=(trials, 2, modes, _VECTORS))


def _factorise(
    labels: np.ndarray, modulus: int, turns: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "found 4 modes modes"]]:
    """The factorisations of turn @ label that the trials reach: label index, trial and shears."""
    modes = labels.shape[1] // 2

    # Floats multiply far faster than integers, and these products stay exact.
    dtype = np.float32 if modes * modulus**2 < 2**20 else np.float64

    def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        product = left.astype(dtype, copy=False) @ right.astype(dtype, copy=False)
        return product - modulus * np.floor((product + (modulus - 1) // 2) / modulus)

    def cyclic_bases(maps: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
        powers = [starts]
        for _ in range(modes - 1):
            powers.append(times(maps, powers[-1]))
        bases = np.stack(powers, axis=-1).transpose(0, 2, 1, 3)
        inverses, exists = invert_modulo(bases.reshape(-1, modes, modes), modulus)
        return bases, inverses.astype(dtype).reshape(bases.shape), exists.reshape(bases.shape[:2])

    e = times(turns[:, modes:], labels[:, None, :, modes:]).reshape(-1, modes, modes)
    e_inverse, exists = invert_modulo(e, modulus)
    owner, trial = np.divmod(np.flatnonzero(exists), len(turns))
    e, e_inverse = e[exists], e_inverse[exists].astype(dtype)
    first_columns = times(turns[trial], labels[owner, :, :modes])
    forward, forward_inverse, v_cyclic = cyclic_bases(e, vectors[trial, 0])
    backward, backward_inverse, w_cyclic = cyclic_bases(e.mT, vectors[trial, 1])
    case, v, w = np.nonzero(v_cyclic[:, :, None] & w_cyclic[:, None, :])

    identity = np.eye(modes, dtype=dtype)
    a, c = first_columns[case, :modes], first_columns[case, modes:]
    b = times(turns[trial, :modes], labels[owner, :, modes:])[case]
    s2 = times(forward[case, v], backward_inverse[case, w])
    s2_inverse = times(backward[case, w], forward_inverse[case, v])
    s4 = times(e_inverse[case], c - s2)
    s3 = times(s2_inverse, e[case] - identity)
    s1 = times(a - times(b, s4) - identity, s2_inverse)
    return owner[case], trial[case], np.stack([s1, s2, s3, s4], axis=1)


def _halves(layer: int, modes: int) -> tuple[slice, slice]:
    """The rows that a shear changes, and those it reads."""
    q, p = slice(modes), slice(modes, None)
    return (p, q) if layer % 2 else (q, p)


def _product(shears: np.ndarray, layers: range = range(4)) -> np.ndarray:
    count, _, modes, _ = shears.shape
    product = np.tile(np.eye(2 * modes), (count, 1, 1))
    for layer in reversed(layers):
        written, read = _halves(layer, modes)
        product[:, written] += shears[:, layer] @ product[:, read]
    return product


def _anneal(
    shears: np.ndarray, modulus: int, rank: np.ndarray, keep: int, sweeps: int
) -> np.ndarray:
    """Add multiples of `modulus` to the entries, a shear at a time, to lower the trace."""
    modes = shears.shape[-1]
    rng = np.random.default_rng(0)
    # Half the modulus can take either sign. Mixed signs start far lower than equal ones.
    signs = rng.choice([-1, 1], size=(keep, 4, modes, modes))
    shears = np.where(2 * shears == modulus, shears * (signs * signs.mT)[rank], shears)
    for temperature in np.linspace(0, _TEMPERATURE, sweeps)[::-1]:
        for layer in (1, 2, 0, 3):
            written, read = _halves(layer, modes)
            before, after = _product(shears, range(layer)), _product(shears, range(layer + 1, 4))
            images, sources = before[:, :, written].mT, after[:, read]
            total = before @ after + images.mT @ shears[:, layer] @ sources
            slope, curvature = parabolas(images, sources, total)
            # Noise belongs to a candidate's rank, never to its place in the batch.
            noise = rng.uniform(-temperature, temperature, size=(keep, modes, modes))
            slope += modulus * curvature * (noise + noise.mT)[rank]
            outer, inner = images @ images.mT, sources @ sources.mT
            shears[:, layer] += modulus * _round_greedily(slope / modulus, curvature, outer, inner)
    return shears


def _round_greedily(
    slope: np.ndarray, curvature: np.ndarray, outer: np.ndarray, inner: np.ndarray
) -> np.ndarray:
    """A symmetric integer step of one shear, by steepest descent over its entries."""
    count, modes, _ = slope.shape
    once = 1 - np.eye(modes) / 2
    total = np.zeros_like(slope)
    active = np.arange(count)
    for _ in range(modes**2):
        steps = np.rint(-slope / curvature)
        change = (steps * (2 * slope + steps * curvature)).reshape(active.size, modes**2)
        moving = np.flatnonzero(change.min(axis=1) < 0)
        if not moving.size:
            break
        a, b = np.divmod(change.argmin(axis=1)[moving], modes)
        step = steps[moving, a, b] * once[a, b]
        active, slope, curvature = active[moving], slope[moving], curvature[moving]
        total[active, a, b] += step
        ends = np.stack([a, b], axis=1)
        update = outer[active[:, None], ends].mT @ inner[active[:, None], ends[:, ::-1]]
        slope += (update + update.mT) * step[:, None, None] * once
    return total + total.mT
