"""A benchmarking result as text."""

import textwrap
from typing import TYPE_CHECKING, Any

from ..text import aligned
from .lifetimes import Interval
from .settings import NOISELESS

if TYPE_CHECKING:
    from .results import Curve, LRBResult


def _number(value: float | None) -> str:
    return "?" if value is None else f"{value:.4g}" if value < 1e4 else f"{value:.0f}"


def _interval(interval: Interval) -> str:
    if interval.value is None:
        return "not determined"
    if interval.low is None and interval.high is None:
        return _number(interval.value)
    return f"{_number(interval.value)} [{_number(interval.low)}, {_number(interval.high)}]"


def _curve_table(curve: "Curve") -> str:
    rows = [
        [
            "length",
            "survival",
            "stderr",
            "mean squeezing",
            "max squeezing",
            "max displacement",
            "flagged",
        ]
    ]
    for i, length in enumerate(curve.lengths):
        stderr = "-" if curve.stderr is None else f"{curve.stderr[i]:.1e}"
        metrics = curve.mean_squeezing, curve.max_squeezing, curve.max_displacement
        numbers = [f"{metric[i]:.4g}" for metric in metrics]
        rows.append(
            [str(length), f"{curve.survival[i]:.6f}", stderr, *numbers, str(curve.flagged[i])]
        )
    shown = rows if curve.flagged.any() else [row[:-1] for row in rows]
    return f"{curve.compiler} ({curve.sequences:,} sequences)\n{aligned(shown)}"


def heading(settings: dict[str, Any], width: int = 100) -> str:
    """The settings in a line or two. Noise that is switched off is left out."""
    noise = [key for key, off in NOISELESS.items() if settings[key] != off]
    shown = "modes", "epsilon", *noise, "gates", "decoder", "frame", "seed"
    # A no-break space keeps each name on the line of its value.
    pairs = ", ".join(f"{key} {settings[key]}".replace(" ", "\xa0") for key in shown)
    text = f"LRB on divisors {settings['divisors']}: {pairs}"
    return textwrap.fill(text, width, break_on_hyphens=False).replace("\xa0", " ")


def format_result(result: "LRBResult") -> str:
    settings = result.settings
    rows = [["compiler", "lifetime [95%]", "1/e crossing [95%]"]]
    rows += [[c.compiler, _interval(c.lifetime), _interval(c.crossing)] for c in result]
    names = [curve.compiler for curve in result]
    usual = [("gs", "random-walk"), ("lift", "random-walk"), ("lift", "gs")]
    pairs = [pair for pair in usual if set(pair) <= set(names)] or result._pairs()[: len(names) - 1]
    for pair in pairs:
        ratio = result.ratio(*pair)
        rows.append([" / ".join(pair), _interval(ratio.lifetime), _interval(ratio.crossing)])
    notes = []
    for curve in result:
        for kind in ("lifetime", "crossing"):
            if reason := getattr(curve, kind).reason:
                notes.append(f"{curve.compiler} {kind}: {reason}.")
    if settings["decoder_samples"]:
        notes.append(
            f"Each survival is estimated from {settings['decoder_samples']} sampled terms; stderr includes this."
        )
    if settings.get("lift_proven_minimal") is not None:
        notes.append(
            f"The lifts are {'proven minimal' if settings['lift_proven_minimal'] else 'the best known, not proven minimal'}."
        )
    sections = [
        heading(settings),
        *map(_curve_table, result),
        aligned(rows, left=1),
        "\n".join(notes),
    ]
    return "\n\n".join(filter(None, sections))
