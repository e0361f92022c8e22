"""Fitted survival curves, and their plain forms for JSON and tables."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..runs.settings import STRENGTHS
from ..support.errors import Notice, unknown_name
from . import lifetimes
from .description import identifier
from .fit import Fit
from .lifetimes import Interval
from .table import format_result

FORMAT_VERSION = 1
Column = Float[np.ndarray, " lengths"]
_INTERVAL_COLUMNS = {"": "value", "_low": "low", "_high": "high", "_reason": "reason"}
_LENGTH_COLUMNS = (
    "survival", "stderr", "error_bound", "flagged",
    "mean_squeezing", "mean_displacement", "max_squeezing", "max_displacement",
)  # fmt: skip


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


@dataclasses.dataclass(frozen=True)
class Ratio:
    """One compiler's lifetime and crossing over another's, from paired resamples.

    Its `lifetime` and `crossing` are each an `Interval`.
    """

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

    def coordinates(self) -> dict[str, Any]:
        # The settings that a study can vary, flat. Per-mode values and seeds are lists.
        settings = self.settings
        walks = {one["walk_length"] for one in settings["compilers"].values()} - {None}
        plain = "modes", "dimension", *STRENGTHS, "gates", "decoder", "frame", "seed"
        return {
            "code": settings["label"] or f"#{identifier({'code': settings['code']})[:6]}",
            **{key: settings[key] for key in plain},
            "noise": " ".join(settings["noise"]) or None,
            "walk_length": walks.pop() if len(walks) == 1 else None,
            **{key: settings[key] for key in ("decoder_samples", "precision", "tolerance")},
        }

    def to_rows(self) -> list[dict[str, Any]]:
        """A tidy table, with a row for each compiler and length, as in `gkpjax report --csv`.

        `pandas.DataFrame(result.to_rows())` makes a data frame of it.
        """
        rows, place = [], self.coordinates()
        for curve in self.curves:
            walk_length = self.settings["compilers"][curve.compiler]["walk_length"]
            fitted = {
                kind + suffix: getattr(getattr(curve, kind), part)
                for kind in ("lifetime", "crossing")
                for suffix, part in _INTERVAL_COLUMNS.items()
            }
            for index, length in enumerate(curve.lengths.tolist()):
                row = {"walk_length": walk_length, "compiler": curve.compiler}
                row |= {"sequences": curve.sequences, "length": length}
                for name in _LENGTH_COLUMNS:
                    column = getattr(curve, name)
                    row[name] = None if column is None else column[index].item()
                rows.append(place | row | fitted)
        return rows

    def __str__(self) -> str:
        return format_result(self)

    def __repr__(self) -> str:
        return f"LRBResult({', '.join(curve.compiler for curve in self.curves)})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def notice_flagged(result: LRBResult) -> None:
    for curve in result:
        if curve.flagged.any():
            warnings.warn(
                f"{curve.compiler}: from length {curve.lengths[curve.flagged > 0][0]}, up to "
                f"{curve.flagged.max()} of {curve.sequences} sequences are flagged: too distorted "
                f"to read in {result.settings['precision']}, or their sum is too long. Those that "
                f"cannot be read count as 1/{result.settings['dimension']}.",
                Notice,
                stacklevel=4,
            )
