"""How likely each rounding is to fail, and what it then flips."""

import functools
import re

import numpy as np
import stim
from jaxtyping import Float, Int
from scipy.special import ndtr

from ..circuits.instructions import Correct, Measurement, PauliNoise, ProductMeasurement
from ..circuits.program import unrolled, written
from ..circuits.stim_writer import stim_lines
from ..support.errors import InputError
from ..support.numerics import AnyArray, namespace
from .frames import error_before
from .plan import Plan

# Below this variance a sum over the lattice converges faster, and above it the Fourier series.
_WIDE = 0.5
# Stim would drop an error of probability 0, though its residue may still make it likely.
_LEAST_PROBABILITY = 1e-300


def flip_probability(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The probability that a normal value is nearest to an odd integer."""
    centre, deviation = np.abs(mean - 2 * np.round(mean / 2)), np.sqrt(variance)
    narrow = sum(
        ndtr((side * centre - odd + 0.5) / deviation)
        - ndtr((side * centre - odd - 0.5) / deviation)
        for odd in (1, 3, 5, 7)
        for side in (1, -1)
    )
    wide = 0.5 - 2 / np.pi * sum(
        sign / k * np.cos(np.pi * k * centre) * np.exp(-((np.pi * k) ** 2) * variance / 2)
        for sign, k in ((1, 1), (-1, 3))
    )
    return np.where(variance < _WIDE, narrow, wide)


def log_odds(residues: AnyArray, mean: np.ndarray, variance: np.ndarray) -> AnyArray:
    """ln P(even) / P(odd) of the integer that was taken off a normal value to leave a residue."""
    xp = namespace(residues)
    mean, variance = (
        part.astype(np.result_type(residues.dtype, np.float32))[(None,) * (residues.ndim - 1)]
        for part in (mean % 2, variance)
    )
    even = xp.abs(residues - mean - 2 * xp.round((residues - mean) / 2))

    def log_density(gap: AnyArray) -> AnyArray:
        # The nearest point of a class is `gap` away, and the others add to it.
        others = sum(xp.exp(-n * (n / 2 + gap) / variance) for n in (-2, 2, -4))
        return xp.log1p(others) - gap**2 / (2 * variance)

    odds = log_density(even) - log_density(1 - even)
    if (variance < _WIDE).all():
        return odds
    decay = np.exp(-(np.pi**2) * np.maximum(variance, _WIDE) / 2)
    ripple = 2 * decay * xp.cos(np.pi * even) / (1 + 2 * decay**4 * xp.cos(2 * np.pi * even))
    return xp.where(variance < _WIDE, odds, 2 * xp.arctanh(ripple))


class ErrorModel:
    """Each rounding as one independent error. `ShotSampler.error_model` makes it.

    Attributes:
        mean, variance: Those of each rounding's value, in units of the logical spacing.
        probability: That the rounding flips, if its value is normal.
        exact: Whether it is. Dephasing, Kerr and other such noise give heavier tails, and so more
            flips than `probability` says. Of the corrections, only `teleport` is exact.
    """

    def __init__(self, plan: Plan, mean: np.ndarray, variance: np.ndarray, exact: bool) -> None:
        self._plan, self.exact = plan, exact
        self.mean: Float[np.ndarray, " roundings"] = mean
        self.variance: Float[np.ndarray, " roundings"] = variance
        self.probability: Float[np.ndarray, " roundings"] = flip_probability(mean, variance)

    def log_odds(self, residues: Float[AnyArray, "*shots roundings"]) -> AnyArray:
        """ln P(no flip) / P(flip) of each rounding, given its residue."""
        residues = namespace(residues).asarray(residues)
        if residues.shape[-1:] != self.mean.shape:
            raise InputError(
                f"residues must end in an axis of {len(self.mean):,} roundings; "
                f"got shape {residues.shape}."
            )
        return log_odds(residues, self.mean, self.variance)

    @functools.cached_property
    def circuit(self) -> stim.Circuit:
        """The unrolled circuit, with each rounding as a Pauli error whose tag is its number."""
        layout, program = self._plan.layout, self._plan.program
        once = [instruction for instruction, _ in written(program)]
        text = dict(zip(map(id, once), stim_lines(once), strict=True))
        roundings = enumerate(np.maximum(self.probability, _LEAST_PROBABILITY).tolist())

        def error(qubit: int, pauli: str) -> str:
            return "{}_ERROR[{}]({!r}) {}".format(pauli, *next(roundings), qubit)

        lines, spare = [], layout.qubits
        for instruction in unrolled(program):
            line = text[id(instruction)]
            match instruction:
                case Measurement(qubit, basis):
                    lines += [error(qubit, error_before(basis)), line]
                case ProductMeasurement():
                    lines += [f"R {spare}", error(spare, "X"), f"{line}*Z{spare}"]
                case Correct(qubits):
                    lines += [error(*flip) for flip in layout.flips_of(qubits)]
                case PauliNoise():
                    lines.append(re.sub(r"\[.*\]", "", line))
                case _:
                    lines.append(line)
        return stim.Circuit("\n".join(lines))

    @functools.cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """Stim's model of `circuit`. Errors of different roundings stay apart, under their tags."""
        try:
            return self.circuit.detector_error_model(approximate_disjoint_errors=True).flattened()
        except ValueError as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"This circuit has no detector error model. Stim says: {cause} "
                "Every detector and observable must have a fixed value in the ideal circuit."
            ) from error

    @functools.cached_property
    def sources(self) -> Int[np.ndarray, " errors"]:
        """The rounding behind each error of `dem`, in order; -1 for Stim's own noise."""
        return np.array([int(one.tag or -1) for one in self.dem if one.type == "error"], dtype=int)
