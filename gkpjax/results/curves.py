"""Fitted survival curves."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..noise.registry import NOISELESS
from ..support.errors import unknown_name
from . import lifetimes
from .fit import Fit
from .identity import LATER_DEFAULTS, identifier
from .lifetimes import Interval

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
            | flat_interval("lifetime", self.lifetime)
            | flat_interval("crossing", self.crossing)
            | {"fit": fit}
        )


def flat_interval(name: str, interval: Interval) -> dict[str, Any]:
    bounds = None if interval.value is None else [interval.low, interval.high]
    return {name: interval.value, f"{name}_interval": bounds, f"{name}_reason": interval.reason}


@dataclasses.dataclass(frozen=True)
class Ratio:
    """One compiler's lifetime and crossing over another's, from paired resamples.

    Its `lifetime` and `crossing` are each an `Interval`.
    """

    lifetime: Interval
    crossing: Interval


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """The curves of one run, and the settings that describe it."""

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

    def pairs(self) -> list[tuple[str, str]]:
        # Each compiler over each one listed before it.
        return [(b.compiler, a.compiler) for a, b in itertools.combinations(self.curves, 2)]

    def coordinates(self) -> dict[str, Any]:
        # The settings that a study can vary, flat. Per-mode values and seeds are lists.
        settings = LATER_DEFAULTS | self.settings
        walks = {one["walk_length"] for one in settings["compilers"].values()} - {None}
        plain = "modes", "dimension", "epsilon", *NOISELESS, "gates", "decoder", "frame", "seed"
        return {
            "code": settings["label"] or f"#{identifier({'code': settings['code']})[:6]}",
            **{key: settings[key] for key in plain},
            "noise": " ".join(settings["noise"]) or None,
            "walk_length": walks.pop() if len(walks) == 1 else None,
            **{key: settings[key] for key in ("decoder_samples", "precision", "tolerance")},
            "initial": settings["initial"],
        }
