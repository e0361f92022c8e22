"""Survival curves: pooled in constant memory, then fitted."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..errors import unknown_name
from . import lifetimes
from .engine import Samples
from .fit import Fit
from .lifetimes import Interval

_GROUPS = 256
FORMAT_VERSION = 1
Column = Float[np.ndarray, " lengths"]


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """One compiler's results. Each array has an entry for each of `lengths`.

    Attributes:
        survival: The mean over sequences.
        stderr: Its standard error, which includes dephasing and a decoder's sampling; None for one
            sequence.
        error_bound: The mean bound on truncation and rounding, over unflagged sequences.
        flagged: How many sequences were too distorted for the float type. Those that cannot be
            read count as 1 / dimension.
        mean_squeezing, mean_displacement: The envelope metrics before the inverse step.
        max_squeezing, max_displacement: Their largest values at any step of any sequence.
        lifetime: Where the fitted curve falls to A / e + B.
        crossing: Where the curve first falls to 1 / e of the way from 1 / dimension to 1.
    """

    compiler: str
    sequences: int
    lengths: Int[np.ndarray, " lengths"]
    survival: Column
    stderr: Column | None
    error_bound: Column
    flagged: Int[np.ndarray, " lengths"]
    mean_squeezing: Column
    mean_displacement: Column
    max_squeezing: Column
    max_displacement: Column
    _lifetimes: lifetimes.Lifetimes = dataclasses.field(repr=False)

    @property
    def lifetime(self) -> Interval:
        return self._lifetimes.lifetime

    @property
    def crossing(self) -> Interval:
        return self._lifetimes.crossing

    @property
    def fit(self) -> Fit | None:
        """The fitted curve, which can be called on lengths; None if it is not determined."""
        return self._lifetimes.fit

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, lists and None, ready for JSON."""
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in fields.items()}
        fit = self.fit and dataclasses.asdict(self.fit)
        return (
            plain
            | _flat("lifetime", self.lifetime)
            | _flat("crossing", self.crossing)
            | {"fit": fit}
        )


def _flat(name: str, interval: Interval) -> dict[str, Any]:
    bounds = None if interval.value is None else [interval.low, interval.high]
    return {name: interval.value, f"{name}_interval": bounds, f"{name}_reason": interval.reason}


class Tally:
    """Running sums for one curve. Sequence i joins group i mod 256, and groups are resampled."""

    def __init__(self, lengths: tuple[int, ...]) -> None:
        size = len(lengths)
        self.lengths, self.count = np.array(lengths), 0
        self._sums, self._counts = np.zeros((_GROUPS, size)), np.zeros(_GROUPS, dtype=np.int64)
        self._mean, self._squares, self._bound = np.zeros((3, size))
        self._flagged = np.zeros(size, dtype=np.int64)
        self._metrics, self._peaks = np.zeros((2, size, 2))

    def add(self, indices: np.ndarray, samples: Samples) -> None:
        values, added = samples.survival.astype(float), len(indices)
        np.add.at(self._sums, indices % _GROUPS, values)
        self._counts += np.bincount(indices % _GROUPS, minlength=_GROUPS)
        # Deviations from the first row make the spread of identical sequences exactly zero.
        mean = values[0] + (values - values[0]).mean(0)
        gap, total = mean - self._mean, self.count + added
        self._squares += ((values - mean) ** 2).sum(0) + gap**2 * (self.count * added / total)
        self._mean, self.count = self._mean + gap * (added / total), total
        self._bound += samples.bound.sum(0, dtype=float)
        self._flagged += samples.flagged.sum(0)
        self._metrics += samples.metrics.sum(0, dtype=float)
        self._peaks = np.maximum(self._peaks, samples.peak_metrics.max(0))

    @property
    def stderr(self) -> Column | None:
        return np.sqrt(self._squares / (self.count - 1) / self.count) if self.count > 1 else None

    def curve(self, compiler: str, floor: float) -> Curve:
        used, means = self._counts > 0, self._metrics / self.count
        return Curve(
            compiler=compiler,
            sequences=self.count,
            lengths=self.lengths,
            survival=self._mean,
            stderr=self.stderr,
            error_bound=self._bound / np.maximum(self.count - self._flagged, 1),
            flagged=self._flagged.copy(),
            mean_squeezing=means[:, 0],
            mean_displacement=means[:, 1],
            max_squeezing=self._peaks[:, 0],
            max_displacement=self._peaks[:, 1],
            _lifetimes=lifetimes.analyse(self.lengths, self._sums[used], self._counts[used], floor),
        )


@dataclasses.dataclass(frozen=True)
class Ratio:
    """One compiler's lifetime and crossing over another's, from paired resamples."""

    lifetime: Interval
    crossing: Interval


@dataclasses.dataclass(frozen=True, eq=False)
class LRBResult:
    """The curves of one run. Index it by compiler, iterate over it, or print it as a table.

    `settings` describes the run in plain JSON values.
    """

    settings: dict[str, Any]
    curves: tuple[Curve, ...]

    def __getitem__(self, compiler: str) -> Curve:
        for curve in self.curves:
            if curve.compiler == compiler:
                return curve
        raise unknown_name("compiler in this result", compiler, [c.compiler for c in self.curves])

    def __iter__(self) -> Iterator[Curve]:
        return iter(self.curves)

    def ratio(self, numerator: str, denominator: str) -> Ratio:
        """How many times longer the first compiler's states live than the second's."""
        return Ratio(*lifetimes.ratio(self[numerator]._lifetimes, self[denominator]._lifetimes))

    def _pairs(self) -> list[tuple[str, str]]:
        """Each compiler over each one listed before it."""
        return [(b.compiler, a.compiler) for a, b in itertools.combinations(self.curves, 2)]

    def to_dict(self) -> dict[str, Any]:
        """What `gkpjax lrb --json` prints."""
        ratios = []
        for numerator, denominator in self._pairs():
            ratio = self.ratio(numerator, denominator)
            names = {"numerator": numerator, "denominator": denominator}
            ratios.append(
                names | _flat("lifetime", ratio.lifetime) | _flat("crossing", ratio.crossing)
            )
        return {
            "format": "gkpjax-lrb-summary",
            "version": FORMAT_VERSION,
            "settings": self.settings,
            "curves": [curve.to_dict() for curve in self.curves],
            "ratios": ratios,
        }

    def __str__(self) -> str:
        from .table import format_result

        return format_result(self)
