"""sBs rounds with loss, on a density matrix with one axis per mode and side."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Complex, Float

from ..corrections.sbs import SBsRounds
from ..lattice.code import Code
from ..noise.channels import Loss
from ..states.characteristic import phase_space_points
from ..states.preparation import grid_state
from ..states.state import GridState
from ..support import checks
from ..support.errors import InputError
from ..support.numerics import AnyArray, cast, complex_dtype, float_dtype, times_omega, turns
from .conversion import (
    FockState,
    checked_cutoffs,
    dynamiqs,
    from_grid_state,
    report_truncation,
    square_roots,
)

_einsum = functools.partial(jnp.einsum, precision="highest")
_LONGEST_SHIFT = 20.0


class SBsRun(eqx.Module):
    """The result of `simulate_sbs`: the last density matrix, and entry r after r rounds.

    `code_fidelity` is the weight in the finite-energy code space of the tracked gauge; it is None
    if the rounds are traced. `truncation_error` is the probability lost past the cutoff so far.
    Nothing is renormalised.
    """

    state: Any
    mean_photons: Float[Array, "rounds+1 modes"]
    code_fidelity: Float[Array, " rounds+1"] | None
    characteristic: Complex[Array, "rounds+1 *points"] | None
    truncation_error: Float[Array, " rounds+1"]


def simulate_sbs(
    rounds: SBsRounds,
    initial: Any = None,
    *,
    cutoff: int | Sequence[int],
    transmissivity: ArrayLike = 1.0,
    points: Float[ArrayLike, "*points dim"] | None = None,
) -> SBsRun:
    """Run the rounds with an ideal ancilla, and with loss after each round.

    `initial` is a `GridState`, or a ket or density matrix in Fock space; it is the vacuum by
    default. The characteristic function is recorded at `points`.

    >>> run = gk.fock.simulate_sbs(gk.sbs_rounds(gk.square(), 0.15, rounds=20), cutoff=80)
    >>> round(float(run.code_fidelity[-1]), 3)
    0.985
    """
    checks.instance("rounds", rounds, SBsRounds, "gkpjax.sbs_rounds(code, epsilon=0.1)")
    if rounds.big.ndim != 2:
        raise InputError("simulate_sbs takes one sequence of rounds. Use jax.vmap for a batch.")
    modes, dtype = rounds.code.modes, float_dtype(rounds)
    cutoffs = checked_cutoffs(cutoff, modes)
    # Host work on whatever is concrete must not be staged by a caller's jit.
    with jax.ensure_compile_time_eval():
        dq = dynamiqs()
        kept = checks.per_mode("transmissivity", Loss(transmissivity).transmissivity, modes)
        lossless = not checks.is_traced(kept) and np.all(np.asarray(kept) == 1)
        given = np.zeros((0, 2 * modes)) if points is None else points
        where = checks.concrete("points", phase_space_points(given, 2 * modes, dtype))
        flat = where.reshape(-1, 2 * modes)
        shifts = rounds.code.presentation.generators, rounds.small, rounds.big, flat
        sizes = tuple(_working_size(size, *shifts) for size in cutoffs)
        spaces = None if checks.is_traced(rounds) else _code_spaces(rounds, cutoffs)
        inputs = _density(initial, cutoffs, dtype), None if lossless else kept, spaces
    pulses = rounds.small, rounds.big, rounds.small_angle, rounds.big_angle
    final, (photons, fidelity, chi, trace) = _run(*cast(inputs, dtype), pulses, flat, sizes)
    error = jnp.maximum(1 - trace, 0)
    if not checks.is_traced(error):
        report_truncation(float(np.asarray(error)[-1]), "The simulation")
    chi = None if points is None else chi.reshape(len(chi), *where.shape[:-1])
    return SBsRun(dq.asqarray(final, dims=cutoffs), photons, fidelity, chi, error)


def _density(initial: Any, cutoffs: tuple[int, ...], dtype: np.dtype) -> Array:
    levels = math.prod(cutoffs)
    if initial is None:
        initial = np.eye(levels, 1)
    if isinstance(initial, GridState):
        if initial.modes != len(cutoffs):
            raise InputError(f"initial has {initial.modes} mode(s); the code has {len(cutoffs)}.")
        initial = from_grid_state(initial, cutoffs)
    if isinstance(initial, FockState):
        initial = initial.array
    if isinstance(initial, dynamiqs().QArray):
        if len(initial.dims) > 1 and initial.dims != cutoffs:
            raise InputError(f"initial has cutoffs {initial.dims}, but cutoff is {cutoffs}.")
        initial = initial.to_jax()
    array = checks.finite_array("initial", initial, allow_complex=True)
    if array.shape not in ((levels,), (levels, 1), (levels, levels)):
        raise InputError(
            f"initial must be a GridState, or a ket or density matrix of {levels} levels; "
            f"got shape {array.shape}."
        )
    array = array if checks.is_traced(array) else np.asarray(array)
    if array.size == levels:
        array = array.reshape(-1, 1) * array.reshape(1, -1).conj()
    if not checks.is_traced(array):
        is_hermitian = np.abs(array - array.conj().T).max() < 1e-5
        if not (is_hermitian and np.trace(array).real <= 1 + 1e-4):
            raise InputError("initial must be a normalised ket or a Hermitian density matrix.")
    return array.astype(complex_dtype(dtype)).reshape(cutoffs * 2)


def _code_spaces(rounds: SBsRounds, cutoffs: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the code space in each gauge, and each round's index among them."""
    code = rounds.code
    # Flips are exact, whereas the stored gauge may have been rounded to 32 bits.
    flips = np.rint(2 * (np.asarray(rounds.gauge) - code.gauge)).astype(int) % 2
    distinct, index = np.unique(flips, axis=0, return_inverse=True)
    bases = []
    for flip in distinct:
        flipped = Code.from_generators(
            code.presentation.generators, code.gauge + flip / 2, order="qqpp"
        )
        if code.deformation is not None:
            flipped = flipped.deform(code.deformation)
        words = [
            next(
                square_roots(
                    grid_state(flipped, word, rounds.epsilon, envelope=rounds.envelope),
                    cutoffs,
                    1e-13,
                )
            )
            for word in np.eye(code.dimension)
        ]
        # Rounding can leave a trace of noise, in columns after the first.
        bases.append(np.linalg.qr(np.column_stack([word[:, 0] for word in words]))[0])
    return np.stack(bases), index.ravel().astype(np.int32)


def _working_size(cutoff: int, *shifts: AnyArray) -> int:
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
    reach = math.sqrt(cutoff) + math.sqrt(math.pi) * math.ceil(longest) + 3
    return math.ceil((cutoff + reach**2) / 2)


def _translations(shifts: Array, cutoffs: tuple[int, ...], sizes: tuple[int, ...]) -> list[Array]:
    """For each mode, the matrix elements of T(shift) between the levels that are kept."""
    factors = []
    for mode, (cutoff, size) in enumerate(zip(cutoffs, sizes, strict=True)):
        nodes, vectors = scipy.linalg.eigh_tridiagonal(
            np.zeros(size), np.sqrt(np.arange(1, size) / (4 * np.pi))
        )
        levels = np.arange(cutoff)
        nodes, vectors, parity = cast(
            (nodes[None], vectors[:cutoff], 1j ** ((levels[:, None] - levels) % 2)), shifts.dtype
        )
        q, p = shifts[:, mode, None], shifts[:, len(cutoffs) + mode, None]
        length = jnp.hypot(q, p)
        # A kick along p is diagonal in q. Its cosine and sine fill alternate diagonals.
        kick = turns(length * nodes)
        along_p = _einsum("smx,nx->smn", vectors[None] * (kick.real + kick.imag)[:, None], vectors)
        turn = turns(jnp.arctan2(-q, p) / (2 * np.pi) * levels[None].astype(q.dtype))
        factors.append(turn[:, :, None] * parity[None] * along_p * turn[:, None].conj())
    return factors


def _paths(small: Array, big: Array, small_angle: Array, big_angle: Array) -> tuple[Array, Array]:
    """The amplitude and net translation of each value of sigma_z at the three pulses."""
    last, middle, first = (1 - 2 * np.indices((2, 2, 2)).reshape(3, -1)).astype(small.dtype)
    rotations = np.where(first == middle, 1, -1j) * np.where(middle == last, 1, 1j) / np.sqrt(8)
    angle = (first + last) * small_angle + middle * big_angle
    area = middle * (first - last) * jnp.sum(times_omega(small) * big) / 8
    shifts = ((first + last)[:, None] * small[None] + middle[:, None] * big[None]) / 2
    return cast(rotations, small.dtype) * turns(area - angle / (4 * np.pi)), shifts


def _left(factors: list[Array], density: Array) -> Array:
    """The sum of the tensor products of `factors`, times the density matrix."""
    if len(factors) == 1:
        return _einsum("ma,ab->mb", factors[0].sum(0), density)
    return _einsum("sma,sanxy->mnxy", factors[0], _einsum("snb,abxy->sanxy", factors[1], density))


def _adjoint(density: Array) -> Array:
    return density.conj().transpose(np.roll(np.arange(density.ndim), density.ndim // 2))


def _lose(density: Array, transmissivity: Array, mode: int) -> Array:
    """eta^(n/2) [sum_k (1 - eta)^k a^k rho a^dag^k / k!] eta^(n/2), by Horner's rule."""
    axes, cutoff = (mode, density.ndim // 2 + mode), density.shape[mode]
    shape = [cutoff if axis in axes else 1 for axis in range(density.ndim)]
    levels = np.arange(cutoff, dtype=transmissivity.dtype)
    roots = np.sqrt((levels + 1) % cutoff)
    ladder = np.outer(roots, roots).reshape(shape)

    def step(total: Array, count: AnyArray) -> tuple[Array, None]:
        weights = ((1 - transmissivity) / count * ladder).astype(density.dtype)
        return density + weights * jnp.roll(total, (-1, -1), axes), None

    total = jax.lax.scan(step, density, levels[:0:-1])[0]
    damping = transmissivity ** (levels / 2)
    return total * jnp.outer(damping, damping).reshape(shape).astype(density.dtype)


@functools.partial(jax.jit, static_argnums=5)
def _run(
    density: Array,
    transmissivity: Array | None,
    spaces: tuple[Array, Array] | None,
    pulses: tuple[Array, ...],
    points: Array,
    sizes: tuple[int, ...],
) -> tuple[Array, tuple]:
    cutoffs = density.shape[: len(sizes)]
    levels = math.prod(cutoffs)
    probes = _translations(points, cutoffs, sizes)
    expectation = "sma,am->s" if len(sizes) == 1 else "sma,snb,abmn->s"
    photons = np.indices(cutoffs).reshape(len(sizes), -1).astype(points.dtype)

    def measure(now: Array, done: Array | int) -> tuple:
        matrix, fidelity = now.reshape(levels, levels), None
        if spaces is not None:
            basis = spaces[0][spaces[1][done]]
            fidelity = _einsum("mj,mn,nj->", basis.conj(), matrix, basis).real
        populations = jnp.diag(matrix).real
        chi = _einsum(expectation, *probes, now)
        return _einsum("mn,n->m", photons, populations), fidelity, chi, populations.sum()

    def one_round(now: Array, inputs: tuple) -> tuple[Array, tuple]:
        amplitudes, shifts = _paths(*inputs[0])
        # The last four paths mirror the first four, and T(-v) is the adjoint of T(v).
        factors = [
            jnp.concatenate([half, half[::-1].conj().swapaxes(1, 2)])
            for half in _translations(shifts[:4], cutoffs, sizes)
        ]
        factors[0] *= amplitudes[:, None, None]
        # One Kraus operator for each value of sigma_z at the reset.
        kraus = [[factor[paths] for factor in factors] for paths in (slice(4), slice(4, 8))]
        up, down = (_left(operator, _adjoint(_left(operator, now))) for operator in kraus)
        now = up + down
        if transmissivity is not None:
            for mode in range(len(sizes)):
                now = _lose(now, transmissivity[mode], mode)
        return now, measure(now, inputs[1])

    final, records = jax.lax.scan(one_round, density, (pulses, 1 + np.arange(len(pulses[0]))))
    records = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), measure(density, 0), records)
    return final.reshape(levels, levels), records
