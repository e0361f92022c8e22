"""Lifetimes of survival curves and their ratios, with bootstrap intervals."""

import functools
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from ..support.errors import InputError
from .fit import (
    ONE_OVER_E,
    SIGNAL_LIMIT,
    Fit,
    decay_lengths,
    decays_steadily,
    first_crossings,
    fit_decays,
    fitted_lifetimes,
    levels_off,
)

_REPLICATES = 999
_TAIL = 25  # The 25th of 999 replicates, from either end, bounds a 95% interval.
_BOOTSTRAP_SEED = 2001
_MAX_EXTRAPOLATION = 1.25  # The longest lifetime reported, in units of the last length.

_FLAT = "flat: the survival does not fall over these lengths; use longer lengths or more noise"
_TOO_SHORT = "too short: the curve has not reached its 1/e point; use longer lengths"
_LEVELS_OFF = (
    "levels off: the curve flattens above its 1/e point, as when loss leaves vacuum, which mostly "
    "reads zero; use a smaller epsilon"
)
_DECAYED = "fully decayed: the curve falls too early; use shorter lengths or less noise"
_TOO_FEW = "too few lengths: this needs at least {}; add lengths on both sides of the lifetime"
_TOO_COARSE = "too few lengths: the curve falls between lengths {:.0f} and {:.0f}; add some there"
_FIT_FAILED = "fit failed: the curve is not a smooth decay; use more sequences or the crossing"
_ONE_SEQUENCE = "no interval from one sequence; use more sequences"
_UNPAIRED = "no interval: the curves come from different sequences; run the same number for both"


@dataclass(frozen=True)
class Interval:
    """An estimate with its 95% confidence interval.

    A `value` of None means "not determined". A `low` or `high` of None means that the data do not
    bound the value on that side. In both cases `reason` says why, and what to change.
    """

    value: float | None
    low: float | None = None
    high: float | None = None
    reason: str | None = None


@dataclass(frozen=True)
class _Replicates:
    """Bounds on the logarithm of a quantity in each resample; equal where it is determined."""

    lower: Float[np.ndarray, " replicates"]
    upper: Float[np.ndarray, " replicates"]
    groups: int


@dataclass(frozen=True)
class Lifetimes:
    """How long a survival curve lasts, in steps.

    Attributes:
        lifetime: The t at which the fitted curve equals A / e + B.
        crossing: Where the curve first falls to floor + (1 - floor) / e, without a model.
        fit: The fitted curve, or None if `lifetime` is not determined.
    """

    lifetime: Interval
    crossing: Interval
    fit: Fit | None
    _lifetime_replicates: _Replicates | None = field(default=None, repr=False, compare=False)
    _crossing_replicates: _Replicates | None = field(default=None, repr=False, compare=False)


def draining_length(transmissivity: ArrayLike, gain: ArrayLike) -> float:
    """The steps in which every mode that loses energy is down to 1/e^2 of it."""
    rates = np.atleast_1d(-np.log(np.multiply(transmissivity, gain)))
    return float(2 / rates[rates > 0].min()) if (rates > 0).any() else np.inf


def analyse(lengths: ArrayLike, sums: ArrayLike, counts: ArrayLike, floor: float) -> Lifetimes:
    """The lifetime and the 1/e crossing of a survival curve.

    Args:
        lengths: Increasing sequence lengths, shape (L,).
        sums: Survival summed over each group of sequences, shape (G, L).
        counts: The number of sequences in each group, shape (G,).
        floor: The survival of a fully mixed state, 1 / dimension. The fit has B = floor.

    >>> lengths = np.array([1, 10, 20, 40])
    >>> result = analyse(lengths, [0.5 + 0.5 * np.exp(-lengths / 25)], [1], 0.5)
    >>> round(result.lifetime.value, 6)
    25.0
    """
    x, sums, counts = (np.asarray(array, dtype=float) for array in (lengths, sums, counts))
    _check(x, sums, counts, floor)
    draws = _draws(len(counts))
    curves = (draws @ ((sums - floor * counts[:, None]) / (1 - floor))) / (draws @ counts)[:, None]
    level = levels_off(x, curves)
    crossing, crossing_replicates = _crossing(x, curves, level, len(counts))
    if crossing.reason == _LEVELS_OFF:
        return Lifetimes(crossing, crossing, None)
    lifetime, lifetime_replicates, fit = _lifetime(x, curves, level, len(counts), float(floor))
    return Lifetimes(lifetime, crossing, fit, lifetime_replicates, crossing_replicates)


def ratio(numerator: Lifetimes, denominator: Lifetimes) -> tuple[Interval, Interval]:
    """The ratios of the lifetimes and of the crossings of two curves from the same sequences."""
    top, bottom = numerator, denominator
    return (
        _ratio(
            top.lifetime, bottom.lifetime, top._lifetime_replicates, bottom._lifetime_replicates
        ),
        _ratio(
            top.crossing, bottom.crossing, top._crossing_replicates, bottom._crossing_replicates
        ),
    )


def _check(x: np.ndarray, sums: np.ndarray, counts: np.ndarray, floor: float) -> None:
    if x.ndim != 1 or counts.ndim != 1 or sums.shape != (counts.size, x.size) or not sums.size:
        raise InputError(
            f"sums must have a row for each count and a column for each length, and not be empty; "
            f"got shapes {sums.shape}, {counts.shape} and {x.shape}."
        )
    if not all(np.isfinite(array).all() for array in (x, sums, counts)):
        raise InputError("lengths, sums and counts must be finite; remove the NaN or infinity.")
    if x[0] < 1 or (np.diff(x) <= 0).any():
        raise InputError("lengths must be at least 1 and increasing; sort them, without repeats.")
    if (counts <= 0).any():
        raise InputError("counts must be positive; leave out the empty groups.")
    if not 0 <= floor < 1:
        raise InputError(f"floor must be in [0, 1), normally 1 / dimension; got {floor}.")


@functools.lru_cache(maxsize=4)
def _draws(groups: int) -> Float[np.ndarray, "resamples groups"]:
    """How often each resample draws each group. The first row is the sample itself."""
    rng = np.random.default_rng(_BOOTSTRAP_SEED)
    resamples = rng.multinomial(groups, np.full(groups, 1 / groups), size=_REPLICATES)
    return np.vstack([np.ones(groups), resamples])


def _lifetime(
    x: np.ndarray, curves: np.ndarray, level: np.ndarray, groups: int, floor: float
) -> tuple[Interval, _Replicates | None, Fit | None]:
    if reason := _lifetime_obstacle(x, curves[0], _unreached(level)):
        return Interval(None, reason=reason), None, None
    parameters, converged = fit_decays(x, curves)
    times = fitted_lifetimes(parameters)
    # The amplitude is extrapolated back to x = 0, so the first length must come early enough.
    shortest, longest = max(0.5, 3 * (x[0] - 1)), _MAX_EXTRAPOLATION * x[-1]
    if not converged[0]:
        return Interval(None, reason=_FIT_FAILED), None, None
    # The fit falls to the floor whatever the data do. It may run ahead only of a steady decay.
    ahead = curves.min(axis=1) > ONE_OVER_E * parameters[:, 0]
    if ahead[0] and (level[0] or not decays_steadily(x, curves[0])):
        return Interval(None, reason=_unreached(level)), None, None
    times[ahead & level] = np.inf
    if not shortest <= times[0] <= longest:
        return Interval(None, reason=_DECAYED if times[0] < shortest else _TOO_SHORT), None, None
    replicates = _censor(times[1:], shortest, longest, groups, failed=~converged[1:])
    amplitude, a, b = parameters[0].tolist()
    fit = Fit(amplitude * (1 - floor), a, b, floor)
    return _interval(float(times[0]), replicates), replicates, fit


def _crossing(
    x: np.ndarray, curves: np.ndarray, level: np.ndarray, groups: int
) -> tuple[Interval, _Replicates | None]:
    if reason := _crossing_obstacle(x, curves[0], _unreached(level)):
        return Interval(None, reason=reason), None
    times = first_crossings(x, curves)
    # The margins keep a crossing that lies on the first or last length from being rounded out.
    replicates = _censor(times[1:], x[0] * (1 - 1e-12), x[-1] * (1 + 1e-12), groups)
    return _interval(float(times[0]), replicates), replicates


def _unreached(level: np.ndarray) -> str:
    """Why a curve stays above its 1/e point. Sampling noise must not pass for a plateau."""
    return _LEVELS_OFF if level[0] and level.mean() > 0.8 else _TOO_SHORT


def _lifetime_obstacle(x: np.ndarray, curve: np.ndarray, unreached: str) -> str | None:
    """Why the curve cannot fix the three parameters of the fit, if it cannot."""
    if reason := _no_decay(curve, needed=3):
        return reason
    relative = curve / curve[0]
    if relative.min() > 0.55:
        return unreached
    if reason := _unresolved_fall(x, relative):
        return reason
    if curve[:3].min() < SIGNAL_LIMIT and x[2] - x[0] <= 2:
        return _DECAYED
    if curve[:3].min() < SIGNAL_LIMIT or x[2] > 4 * decay_lengths(x, curve[None])[0]:
        return _TOO_FEW.format("three before the curve has decayed")
    return None


def _crossing_obstacle(x: np.ndarray, curve: np.ndarray, unreached: str) -> str | None:
    if reason := _no_decay(curve, needed=2):
        return reason
    if curve[0] <= ONE_OVER_E:
        return _DECAYED
    return unreached if curve.min() > ONE_OVER_E else _unresolved_fall(x, curve)


def _no_decay(curve: np.ndarray, needed: int) -> str | None:
    if len(curve) < needed:
        return _TOO_FEW.format(needed)
    if curve[0] < 0.1:
        return _DECAYED
    return _FLAT if curve[0] - curve.min() < SIGNAL_LIMIT else None


def _unresolved_fall(x: np.ndarray, curve: np.ndarray) -> str | None:
    """Object if the lengths around the 1/e point leave its place to guesswork."""
    after = int(np.argmax(curve <= ONE_OVER_E))
    if after == 0 or x[after] - x[after - 1] <= 1:
        return None
    above, below = curve[after - 1], curve[after]
    wide, decayed = x[after] > 3 * x[after - 1], below < 0.02
    neither_near = above > 0.6 and below < 0.28
    if (wide and (decayed or neither_near)) or (decayed and above > 0.9):
        return _TOO_COARSE.format(x[after - 1], x[after])
    return None


def _censor(
    times: np.ndarray,
    shortest: float,
    longest: float,
    groups: int,
    failed: np.ndarray | bool = False,
) -> _Replicates:
    """Of a time outside the range we keep only its side, and of a failed fit nothing."""
    logs = np.log(np.clip(times, shortest, longest))
    lower = np.where(failed | (times < shortest), -np.inf, logs)
    upper = np.where(failed | (times > longest), np.inf, logs)
    return _Replicates(lower, upper, groups)


def _interval(value: float, replicates: _Replicates) -> Interval:
    """The percentile interval, in which an undetermined resample counts as its worst case."""
    groups = replicates.groups
    if groups == 1:
        return Interval(value, reason=_ONE_SEQUENCE)
    # Percentiles of few groups are too close together, by the factor of Student's t interval.
    widening = np.sqrt(groups / (groups - 1)) * stdtrit(groups - 1, 0.975) / ndtri(0.975)
    below = min(np.sort(replicates.lower)[_TAIL - 1] - np.log(value), 0.0)
    above = max(np.sort(replicates.upper)[-_TAIL] - np.log(value), 0.0)
    low, high = (
        float(value * np.exp(widening * shift)) if np.isfinite(shift) else None
        for shift in (below, above)
    )
    if low is not None and high is not None:
        return Interval(value, low, high)
    undetermined = np.count_nonzero(replicates.lower < replicates.upper)
    reason = (
        f"open interval: not determined in {undetermined} of {_REPLICATES} resamples; "
        "use more sequences or a wider range of lengths"
    )
    return Interval(value, low, high, reason)


def _ratio(
    top: Interval, bottom: Interval, tops: _Replicates | None, bottoms: _Replicates | None
) -> Interval:
    if top.value is None:
        return Interval(None, reason=f"the numerator is not determined ({top.reason})")
    if bottom.value is None:
        return Interval(None, reason=f"the denominator is not determined ({bottom.reason})")
    value = top.value / bottom.value
    if tops is None or bottoms is None or tops.groups != bottoms.groups:
        return Interval(value, reason=_UNPAIRED)
    paired = _Replicates(tops.lower - bottoms.upper, tops.upper - bottoms.lower, tops.groups)
    return _interval(value, paired)
