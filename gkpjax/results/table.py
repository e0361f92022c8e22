"""Benchmarking results as text."""

from collections.abc import Sequence
from typing import Any

from ..support.tables import aligned
from .curves import Curve, Curves
from .intervals import Interval
from .places import heading, varying

_USUAL_RATIOS = ("gs", "random-walk"), ("lift", "random-walk"), ("lift", "gs")
_LIFETIME_COLUMNS = "lifetime [95%]", "1/e crossing [95%]"


def _number(value: float | None) -> str:
    return "?" if value is None else f"{value:#.4g}".rstrip(".") if value < 9999 else f"{value:.0f}"


def _lifetimes(curve_or_ratio: Any) -> list[str]:
    return [_interval(curve_or_ratio.lifetime), _interval(curve_or_ratio.crossing)]


def _interval(interval: Interval) -> str:
    if interval.value is None:
        return "not determined"
    if interval.low is None and interval.high is None:
        return _number(interval.value)
    return f"{_number(interval.value)} [{_number(interval.low)}, {_number(interval.high)}]"


def _curve_table(curve: Curve) -> str:
    metrics = "mean_squeezing", "max_squeezing", "max_displacement"
    rows = [["length", "survival", "stderr", *(m.replace("_", " ") for m in metrics), "flagged"]]
    for i, length in enumerate(curve.lengths):
        stderr = "-" if curve.stderr is None else f"{curve.stderr[i]:.1e}"
        numbers = [f"{getattr(curve, metric)[i]:.4g}" for metric in metrics]
        survival = f"{curve.survival[i]:.6f}"
        rows.append([str(length), survival, stderr, *numbers, str(curve.flagged[i])])
    shown = rows if curve.flagged.any() else [row[:-1] for row in rows]
    return f"{curve.compiler} ({curve.sequences:,} sequences)\n{aligned(shown)}"


def _notes(result: Curves) -> list[str]:
    notes, settings = [], result.settings
    for curve in result:
        reasons = {"lifetime": curve.lifetime.reason, "crossing": curve.crossing.reason}
        if curve.lifetime.reason == curve.crossing.reason:
            reasons = {"lifetime and crossing": curve.lifetime.reason}
        notes += [f"{curve.compiler} {kind}: {why}." for kind, why in reasons.items() if why]
    if terms := settings["decoder_samples"]:
        notes.append(f"Survivals are estimated from {terms} sampled terms; stderr includes this.")
    if settings["lift_proven_minimal"] is False:
        notes.append("The lifts are the best known, not proven minimal.")
    return notes


def format_result(result: Curves) -> str:
    rows = [["compiler", *_LIFETIME_COLUMNS]] + [[c.compiler, *_lifetimes(c)] for c in result]
    names = [curve.compiler for curve in result]
    pairs = [pair for pair in _USUAL_RATIOS if set(pair) <= set(names)]
    for pair in pairs or result.pairs()[: len(names) - 1]:
        rows.append([" / ".join(pair), *_lifetimes(result.ratio(*pair))])
    proven = ["The lifts are proven minimal."] if result.settings["lift_proven_minimal"] else []
    notes = "\n".join(_notes(result) + proven)
    sections = [heading([result]), *map(_curve_table, result), aligned(rows, left=1), notes]
    return "\n\n".join(filter(None, sections))


def format_results(results: Sequence[Curves]) -> str:
    """One row for each curve, or the full tables of a single result."""
    if len(results) == 1:
        return format_result(results[0])
    keys = varying(results)
    rows = [[*keys, "compiler", "sequences", *_LIFETIME_COLUMNS]]
    for result in results:
        place = result.coordinates()
        cells = ["-" if place[key] is None else str(place[key]) for key in keys]
        rows += [[*cells, c.compiler, f"{c.sequences:,}", *_lifetimes(c)] for c in result]
    notes = "\n".join(dict.fromkeys(note for result in results for note in _notes(result)))
    return "\n\n".join(filter(None, [heading(results), aligned(rows, left=len(keys) + 1), notes]))
