"""Benchmarking results as text. The answer comes first, and the rest only with `details`."""

import textwrap
from collections.abc import Callable, Sequence

import numpy as np

from ..support.tables import aligned
from ..support.units import as_time, decibels, photons
from .curves import Curve, Curves
from .gate_errors import NOT_EXPONENTIAL
from .intervals import Interval
from .lifetimes import POOR_FIT
from .places import heading, shown, varying

_USUAL_RATIOS = ("gs", "random-walk"), ("lift", "random-walk"), ("lift", "gs")
_ERROR, _CROSSING = "error per gate [95%]", "1/e crossing [95%]"
_LIFETIME, _TIME = "lifetime [95%]", "its time [95%]"
_WIDTH = 100
_MEAN = "not exponential, so the error per gate varies, and its mean up to the crossing is given"
_MORE = "--details, or summary(details=True), adds the survival and the error at each length."


def _number(value: float) -> str:
    return f"{value:#.4g}".rstrip(".") if value < 9999 else f"{value:.0f}"


def _interval(interval: Interval, form: Callable[[float], str] = _number) -> str:
    value, low, high = (
        "?" if x is None else form(x) for x in (interval.value, interval.low, interval.high)
    )
    if interval.value is None:
        return "not determined"
    return value if low == high == "?" else f"{value} [{low}, {high}]"


def error_text(error: Interval) -> str:
    return _interval(error, "{:.2e}".format)


def _error(steady: Interval, mean: Interval) -> str:
    averaged = steady.value is None and mean.value is not None
    return "mean " * averaged + error_text(mean if averaged else steady)


def _lifetime(lifetime: Interval, details: bool) -> str:
    if not (lifetime.reason or "").startswith(POOR_FIT):
        return _interval(lifetime)
    return f"{POOR_FIT}: {_interval(lifetime)}" if details else POOR_FIT


def _columns(curves: Sequence[Curve], details: bool) -> list[str]:
    steady = all(curve.error_per_gate.value is not None for curve in curves)
    timed = [_TIME] * any(curve.seconds is not None for curve in curves)
    leading = [_ERROR, _CROSSING, *timed] if steady else [_CROSSING, *timed, _ERROR]
    return leading + [_LIFETIME] * (details or not timed)


def _cells(curve: Curve, columns: list[str], details: bool) -> list[str]:
    cells = {
        _ERROR: _error(curve.error_per_gate, curve.mean_error_per_gate),
        _CROSSING: _interval(curve.crossing),
        _TIME: _interval(curve.crossing_seconds, as_time),
        _LIFETIME: _lifetime(curve.lifetime, details),
    }
    return [cells[column] for column in columns]


def _ratio_rows(result: Curves, columns: list[str], details: bool) -> list[list[str]]:
    names = [curve.compiler for curve in result]
    pairs = [pair for pair in _USUAL_RATIOS if set(pair) <= set(names)]
    rows = []
    for pair in [] if result.interleaved else pairs or result.pairs()[: len(names) - 1]:
        ratio = result.ratio(*pair)
        cells = {
            _CROSSING: _interval(ratio.crossing),
            _LIFETIME: _lifetime(ratio.lifetime, details),
        }
        rows.append([" / ".join(pair), *(cells.get(column, "") for column in columns)])
    return rows


def _gate_rows(result: Curves) -> list[list[str]]:
    gates = result.interleaved.values()
    return [[one.compiler, one.gate, _error(one.error, one.mean_error)] for one in gates]


def _curve_table(curve: Curve) -> str:
    metrics = "mean_squeezing", "max_squeezing", "max_displacement"
    titles = "length", "survival", "stderr", "error per gate", "stderr"
    rows = [[*titles, *(m.replace("_", " ") for m in metrics), "flagged"]]
    for i, length in enumerate(curve.lengths):
        stderr = "-" if curve.stderr is None else f"{curve.stderr[i]:.1e}"
        errors = curve.error_per_gate_by_length[i], curve.error_per_gate_by_length_stderr[i]
        per_gate = ["-" if np.isnan(x) else f"{x:.{2 - k}e}" for k, x in enumerate(errors)]
        numbers = [f"{getattr(curve, metric)[i]:.4g}" for metric in metrics]
        survival = f"{curve.survival[i]:.6f}"
        rows.append([str(length), survival, stderr, *per_gate, *numbers, str(curve.flagged[i])])
    kept = rows if curve.flagged.any() else [row[:-1] for row in rows]
    fits = {"exponential": curve.exponential_goodness, "lifetime's fit": curve.fit_goodness}
    judged = [f"The {k} is {one}; p = {one.p_value:.2g}." for k, one in fits.items() if one]
    return "\n".join([f"{curve.compiler} ({curve.sequences:,} sequences)", aligned(kept), *judged])


def _reasons(curve: Curve, details: bool) -> dict[str, str]:
    """Why each figure is missing or doubtful. One that the table itself shows needs `details`."""
    error, lifetime = curve.error_per_gate.reason, curve.lifetime.reason
    if not details and error and curve.crossing.value is not None:
        error = _MEAN if error.startswith(NOT_EXPONENTIAL) else error
    if not details and lifetime and lifetime.startswith(POOR_FIT):
        lifetime = None
    kinds: dict[str, list[str]] = {}
    for kind, why in ("lifetime", lifetime), ("crossing", curve.crossing.reason), ("error", error):
        if why:
            kinds.setdefault(why, []).append(kind)
    return {why: " and ".join(own) for why, own in kinds.items()}


def _notes(results: Sequence[Curves], details: bool) -> str:
    names: dict[tuple[str, str], dict[str, None]] = {}
    for curve in (curve for result in results for curve in result):
        for why, kinds in _reasons(curve, details).items():
            names.setdefault((kinds, why), {})[curve.compiler] = None
    notes = [
        f"{', '.join(own)}{'' if why == _MEAN else ' ' + kinds}: {why}."
        for (kinds, why), own in names.items()
    ]
    advice = dict.fromkeys(notice for result in results for notice in result.notices)
    notes += [textwrap.fill(notice, _WIDTH) for notice in advice]
    proven = all(result.settings["lift_proven_minimal"] for result in results)
    return "\n".join(notes + (["The lifts are proven minimal."] * proven if details else [_MORE]))


def format_result(result: Curves, details: bool = False) -> str:
    columns = _columns(result.curves, details)
    rows = [["compiler", *columns], *([c.compiler, *_cells(c, columns, details)] for c in result)]
    gates = [["compiler", "gate", "its error [95%]"], *_gate_rows(result)]
    sections = [
        heading([result]),
        aligned(gates, left=2) if result.interleaved else "",
        aligned(rows + _ratio_rows(result, columns, details), left=1),
        _notes([result], details),
        *(map(_curve_table, result) if details else ()),
    ]
    return "\n\n".join(filter(None, sections))


def energy_cells(epsilon: float | list[float]) -> list[str]:
    values = np.atleast_1d(epsilon).tolist()
    return [",".join(f"{unit(one):.3g}" for one in values) for unit in (photons, decibels)]


def format_results(results: Sequence[Curves], details: bool = False) -> str:
    """One row for each point and compiler, or the table of a single result."""
    if len(results) == 1:
        return format_result(results[0], details)
    keys, columns = varying(results), _columns([c for one in results for c in one], details)
    rows = [[*keys, "photons", "dB", "compiler", *columns]]
    gates = [[*keys, "compiler", "gate", "its error [95%]"]]
    for result in results:
        place = result.coordinates()
        cells = ["-" if place[key] is None else shown(key, place[key]) for key in keys]
        gates += [cells + row for row in _gate_rows(result)]
        cells += energy_cells(place["epsilon"])
        rows += [[*cells, c.compiler, *_cells(c, columns, details)] for c in result]
    sections = [
        heading(results),
        aligned(gates, left=len(keys) + 2) if len(gates) > 1 else "",
        aligned(rows, left=len(keys) + 3),
        _notes(results, details),
        *(format_result(result, True) for result in results if details),
    ]
    return "\n\n".join(filter(None, sections))
