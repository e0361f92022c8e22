"""Pictures of benchmarking results."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..results.curves import Curve
from ..results.places import heading, varying
from ..results.result import LRBResult
from ..support import checks
from ..support.errors import InputError, unknown_name
from .style import MARKERS, axes_or_new, literal, series_style

_METRICS = {
    "squeezing": r"squeezing, Tr ln$^2(MM^T)$",
    "displacement": r"displacement, $|\mu|^2$",
}
_LINES = "-", "--", ":", "-."
# Lifetimes that span more than this factor go on a logarithmic axis.
_LINEAR_SPAN = 5


def survival(result: LRBResult, *, ax: Axes | None = None) -> Axes:
    """Survival against length, with 95% bands and fitted curves. The legend gives lifetimes.

    >>> result = gk.run_lrb(gk.square(), compilers=["lift"], sequences=32)
    >>> gk.plot.survival(result).get_ylabel()
    'survival'
    """
    # Only a figure of our own is sure to make room for a legend beside the axes.
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if ax is None else {}
    ax = _length_axes(result, ax)
    for index, curve in enumerate(result):
        style, x = series_style(curve.compiler, index), curve.lengths
        line = "none" if curve.fit else ":"
        # Open markers let compilers with equal curves show through each other.
        style |= {"markerfacecolor": "none", "markersize": 6}
        ax.plot(x, curve.survival, linestyle=line, label=_label(curve), **style)
        dense = np.union1d(np.geomspace(x[0], x[-1], 200), x)
        if curve.fit:
            ax.plot(dense, curve.fit(dense), color=style["color"], linewidth=1)
        if curve.stderr is not None:
            _band(ax, curve, dense if curve.fit else x, style["color"])
    ax.axhline(1 / result.settings["dimension"], color="0.6", linewidth=0.8, linestyle="--")
    ax.set_ylabel("survival")
    ax.legend(title="lifetime in steps", fontsize="small", title_fontsize="small", **place)
    _explain(ax, list(result))
    return ax


def envelope_metrics(
    result: LRBResult, *, metric: str = "squeezing", ax: Axes | None = None
) -> Axes:
    """The envelope's "squeezing" or "displacement": its mean, and shading up to its maximum.

    Lengths with flagged sequences are left out.
    """
    if metric not in _METRICS:
        raise unknown_name("metric", metric, _METRICS)
    ax = _length_axes(result, ax)
    for index, curve in enumerate(result):
        style = series_style(curve.compiler, index)
        # A flagged envelope may have been frozen, which would look like a plateau.
        mean, peak = (
            np.where(curve.flagged > 0, np.nan, getattr(curve, f"{kind}_{metric}"))
            for kind in ("mean", "max")
        )
        ax.plot(curve.lengths, mean, label=literal(curve.compiler), linewidth=1, **style)
        ax.fill_between(curve.lengths, mean, peak, color=style["color"], alpha=0.12, linewidth=0)
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(bottom=0)
    ax.set_ylabel(_METRICS[metric])
    ax.legend(title="mean, shaded to maximum", fontsize="small", title_fontsize="small")
    return ax


def lifetimes(
    results: Sequence[LRBResult], *, against: str | None = None, ax: Axes | None = None
) -> Axes:
    """A sweep's lifetimes and their 95% intervals, against one setting such as "epsilon".

    The default is the setting with the most values. Undetermined lifetimes are counted, not drawn.
    """

    if not isinstance(results, Sequence) or not results:
        raise InputError("results must be a list of results, such as gkpjax.run_sweep(study).")
    for result in results:
        checks.instance("Each result", result, LRBResult, "gkpjax.run_lrb(code)")
    places, keys = [result.coordinates() for result in results], varying(results)
    if against is None:
        against = max(keys[::-1] or ["code"], key=lambda k: len({str(p[k]) for p in places}))
    if against not in places[0]:
        raise unknown_name("setting", against, places[0])
    numeric = all(isinstance(place[against], int | float) for place in places)
    series: dict[str, dict[str, list]] = {}
    for result, place in zip(results, places, strict=True):
        rest = "".join(f", {k} {place[k]}" for k in keys if k != against).replace(", code", ",")
        x = place[against] if numeric else literal(str(place[against]))
        for curve in result:
            series.setdefault(rest, {}).setdefault(curve.compiler, []).append((x, curve.lifetime))
    ax = axes_or_new(ax, (8.4, 4.6))
    for row, (rest, curves) in enumerate(series.items()):
        for index, (name, found) in enumerate(curves.items()):
            style = series_style(name, index) | {"linestyle": _LINES[row % len(_LINES)]}
            if len(series) > 1:
                style["marker"] = MARKERS[(row + 1) % len(MARKERS)]
            _draw_lifetimes(ax, found, numeric, label=literal(name + rest), **style)
    known = [value for result in results for c in result if (value := c.lifetime.value)]
    missing = sum(len(result.curves) for result in results) - len(known)
    if known and max(known) > _LINEAR_SPAN * min(known):
        ax.set_yscale("log")
    ax.set_xlabel(against.replace("_", " "))
    ax.set_ylabel("lifetime (steps)")
    ax.set_title(literal(heading(results, width=70)), fontsize="small")
    note = f"{missing} not determined" if missing else None
    ax.legend(title=note, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    _explain(ax, [curve for result in results for curve in result])
    return ax


def _draw_lifetimes(ax: Axes, found: list, numeric: bool, **style: Any) -> None:
    x, intervals = zip(
        *(sorted(found, key=lambda pair: pair[0]) if numeric else found), strict=True
    )
    value, low, high = np.array([(i.value, i.low, i.high) for i in intervals], float).T
    style = style if numeric else style | {"linestyle": "none"}
    ax.errorbar(x, value, [value - low, high - value], linewidth=1, capsize=2, **style)


def _length_axes(result: LRBResult, ax: Axes | None) -> Axes:

    checks.instance("result", result, LRBResult, "gkpjax.run_lrb(code)")
    ax = axes_or_new(ax, (7.6, 4.2))
    ends = [(curve.lifetime.value or curve.lengths[-1]) for curve in result]
    if max(ends) > _LINEAR_SPAN * min(ends):
        ax.set_xscale("log")
    ax.set_xlabel("sequence length (steps)")
    ax.set_title(literal(heading([result], width=80)), fontsize="small")
    return ax


def _explain(ax: Axes, curves: list[Curve]) -> None:
    """Below the axes, say why lifetimes are not determined, in the words of the table."""
    names: dict[str | None, dict[str, None]] = {}
    for curve in curves:
        if curve.lifetime.value is None:
            names.setdefault(curve.lifetime.reason, {})[curve.compiler] = None
    lines = [textwrap.fill(f"{', '.join(own)}: {reason}.", 90) for reason, own in names.items()]
    if lines:
        ax.annotate(
            "\n".join(literal(line) for text in lines for line in text.splitlines()), (0.5, 0),
            xycoords=ax.xaxis.label, xytext=(0, -4), textcoords="offset points", ha="center",
            va="top", fontsize="x-small",
        )  # fmt: skip


def _label(curve: Curve) -> str:
    lifetime = curve.lifetime.value
    shown = "not determined" if lifetime is None else f"{lifetime:.{0 if lifetime > 99 else 1}f}"
    return literal(f"{curve.compiler}: {shown}")


def _band(ax: Axes, curve: Curve, x: np.ndarray, colour: str) -> None:
    """The band passes through the points, and between them takes the shape of the fit."""
    assert curve.stderr is not None
    shape = curve.fit or np.zeros_like
    middle = shape(x) + np.interp(x, curve.lengths, curve.survival - shape(curve.lengths))
    half = 1.96 * np.interp(x, curve.lengths, curve.stderr)
    ax.fill_between(x, middle - half, middle + half, color=colour, alpha=0.2, linewidth=0)
