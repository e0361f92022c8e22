"""The result of a benchmark, and its plain forms for JSON and tables."""

import warnings
from typing import Any

from ..support.errors import Notice
from .curves import Curves, flat_interval
from .table import format_result

FORMAT_VERSION = 1
_INTERVAL_COLUMNS = {"": "value", "_low": "low", "_high": "high", "_reason": "reason"}
_LENGTH_COLUMNS = (
    "survival", "stderr", "error_bound", "flagged",
    "mean_squeezing", "mean_displacement", "max_squeezing", "max_displacement",
)  # fmt: skip


class LRBResult(Curves):
    """The curves of one run. Index it by compiler, iterate over it, or print it as a table.

    `settings` describes the run in plain JSON values.
    """

    def to_dict(self) -> dict[str, Any]:
        """What `gkpjax lrb --json` prints."""
        ratios = []
        for numerator, denominator in self.pairs():
            ratio = self.ratio(numerator, denominator)
            names = {"numerator": numerator, "denominator": denominator}
            ratios.append(
                names
                | flat_interval("lifetime", ratio.lifetime)
                | flat_interval("crossing", ratio.crossing)
            )
        return {
            "format": "gkpjax-lrb-summary",
            "version": FORMAT_VERSION,
            "settings": self.settings,
            "curves": [curve.to_dict() for curve in self.curves],
            "ratios": ratios,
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
