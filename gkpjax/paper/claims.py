"""The paper's claims, each with a rule, the measured figures and a verdict, as Markdown.

Lifetimes here are model-free 1/e crossings, since the baselines die within a few steps.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..compilers.registry import COMPARED
from ..results.curves import Curve
from ..results.intervals import Interval
from ..results.result import LRBResult
from .experiments import GATE_SETS, Results, select

_CURVES = "one-mode", "three-modes", "two-qubit-gates"
_MODES = 1, 2, 3


class Claim(NamedTuple):
    """`checks` says whether the rule is met in each case; None where the data do not decide."""

    statement: str
    rule: str
    measured: str
    checks: Sequence[bool | None]

    @property
    def verdict(self) -> str:
        failed, total = self.checks.count(False), len(self.checks)
        if failed:
            return "**fails**" if failed == total else f"**fails** in {failed} of {total} cases"
        open_cases = self.checks.count(None)
        if 0 < open_cases < total:
            return f"holds in {total - open_cases} of {total} cases; the rest are not determined"
        return "not determined" if open_cases else "holds"


def _value(interval: Interval) -> float:
    return np.nan if interval.value is None else interval.value


def _figures(values: Iterable[float]) -> str:
    return ", ".join(
        "?" if np.isnan(x) else f"{x:.3g}" if x < 999.5 else f"{x:.2g}" if x > 1e5 else f"{x:,.0f}"
        for x in values
    )


def _within(values: Iterable[float], low: float, high: float) -> list[bool | None]:
    return [None if np.isnan(value) else bool(low <= value <= high) for value in values]


def _ends(interval: Interval) -> np.ndarray:
    """The value, and the ends of its 95% interval."""
    return np.array([interval.value, interval.low, interval.high], dtype=float)


def _quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The quotient of values with intervals, on the last axis, with the widest interval."""
    return top / bottom[..., [0, 2, 1]]


def _surely_within(ends: np.ndarray, low: float, high: float) -> list[bool | None]:
    """None where the interval reaches both sides of a limit."""
    return [
        True if low <= a and b <= high else False if b < low or a > high else None
        for _, a, b in ends.reshape(-1, 3)
    ]


def _gains(result: LRBResult, compiler: str = "gs") -> np.ndarray:
    return _ends(result.ratio(compiler, "random-walk").crossing)


def _gain(result: LRBResult, compiler: str = "gs") -> float:
    return _gains(result, compiler)[0]


def _wins_everywhere(results: Results) -> Claim:
    margins, leads = [], []
    for name in _CURVES:
        (result,) = results[name]
        best = result["gs"]
        scores = [
            (best.survival - other.survival) / (np.hypot(best.stderr, other.stderr) + 1e-7)  # type: ignore[arg-type]
            for other in (result["constant"], result["random-walk"])
        ]
        margins.append(np.min(scores))
        leads.append(np.max(scores, axis=1).min())
    return Claim(
        "`gs` wins at every length",
        "never 3 standard errors below `constant` or `random-walk`, and somewhere 3 above each",
        "least lead on 1 mode, 3 modes and two-qubit gates: "
        + _figures(np.round(margins, 1) + 0.0),
        _within(np.minimum(np.add(margins, 3), np.subtract(leads, 3)), 0, np.inf),
    )


def _baselines_alike(results: Results) -> Claim:
    ratios = {
        gates: np.array(
            [
                _gains(one, "constant")
                for one in select(results["loss"], gates=gates, transmissivity=0.999)
            ]
        )
        for gates in GATE_SETS
    }
    return Claim(
        "`constant` and `random-walk` perform alike",
        "lifetimes within 25%",
        "ratio on 1, 2, 3 modes: "
        + "; ".join(f"{_figures(ratios[g][:, 0])} ({g})" for g in GATE_SETS),
        _surely_within(np.array(list(ratios.values())), 0.8, 1.25),
    )


def _early_exponent(curve: Curve, floor: float) -> float:
    """k in exp(-x^k), over the lengths at which the curve has fallen by 1% to 40%."""
    signal = (curve.survival - floor) / (curve.survival[0] - floor)
    early = (signal < 0.99) & (signal > 0.6) & (np.minimum.accumulate(signal) > 0.6)
    if early.sum() < 2:
        return np.nan
    return np.polyfit(np.log(curve.lengths[early]), np.log(-np.log(signal[early])), 1)[0]


def _gaussian_start(results: Results) -> Claim:
    exponents = {
        compiler: [
            _early_exponent(results[name][0][compiler], 1 / results[name][0].settings["dimension"])
            for name in _CURVES[:2]
        ]
        for compiler in ("idle", "gs", "lift")
    }
    return Claim(
        "The early decay is Gaussian",
        "k within 0.3 of 2 in exp(-x^k), over the first 40% of the fall, for `idle` and `gs`",
        "k on 1 and 3 modes: "
        + "; ".join(f"`{name}` {_figures(k)}" for name, k in exponents.items()),
        _within(exponents["idle"] + exponents["gs"], 1.7, 2.3),
    )


def _trends(results: Results) -> list[Claim]:
    gains = np.array(
        [
            [[_gains(one) for one in select(results["loss"], gates=g, modes=n)] for n in _MODES]
            for g in GATE_SETS
        ]
    )
    growth = _quotient(gains[:, :, -1], gains[:, :, 0])
    return [
        Claim(
            "The gain over `random-walk` grows as loss falls",
            "larger at transmissivity 0.9999 than at 0.99",
            "growth on 1, 2, 3 modes: "
            + "; ".join(
                f"{_figures(row)} ({g})" for g, row in zip(GATE_SETS, growth[..., 0], strict=True)
            ),
            _surely_within(growth, 1, np.inf),
        ),
        Claim(
            "The gain shrinks with more modes",
            "each added mode lowers it, at transmissivity 0.999",
            "gain on 1, 2, 3 modes: "
            + "; ".join(
                f"{_figures(row)} ({g})"
                for g, row in zip(GATE_SETS, gains[:, :, 2, 0], strict=True)
            ),
            _surely_within(_quotient(gains[:, 1:, 2], gains[:, :-1, 2]), 0, 1),
        ),
    ]


def _metrics_stay_low(results: Results) -> list[Claim]:
    (result,), claims = results["three-modes"], []
    for metric in ("squeezing", "displacement"):
        peaks = {
            name: getattr(result[name], f"max_{metric}")[np.isin(result[name].lengths, [20, 1000])]
            for name in ("gs", "lift")
        }
        claims.append(
            Claim(
                f"The {metric} metric stays low under `gs`",
                "on three modes, its maximum grows less than threefold from 20 to 1,000 steps",
                "; ".join(
                    f"`{name}` {_figures(ends[:1])} to {_figures(ends[1:])}"
                    for name, ends in peaks.items()
                ),
                _within([peaks["gs"][1] / peaks["gs"][0]], 0, 3),
            )
        )
    return claims


def _longer_walks(results: Results) -> Claim:
    lives = np.array(
        [[_ends(one["gs"].crossing) for one in select(results["walks"], modes=n)] for n in _MODES]
    )
    return Claim(
        "Walks longer than 2 add little",
        "length 3 adds under 20% to the lifetime",
        "lifetime with walks of 1, 2, 3: "
        + "; ".join(
            f"{_figures(row)} ({n} mode{'s' * (n > 1)})"
            for n, row in zip(_MODES, lives[..., 0], strict=True)
        ),
        _surely_within(_quotient(lives[:, 2], lives[:, 1]), 0, 1.2),
    )


def claims(results: Results) -> list[Claim]:
    return [
        _wins_everywhere(results),
        _baselines_alike(results),
        _gaussian_start(results),
        *_trends(results),
        *_metrics_stay_low(results),
        _longer_walks(results),
    ]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _lifetime_table(results: Results) -> str:
    plain = select(results["loss"], transmissivity=0.999)
    rows = []
    for one in sorted(
        [*plain, *results["tracked"], *results["dephasing"]], key=lambda r: r.settings["modes"]
    ):
        settings = one.settings
        numbers = [
            *(_value(one[name].crossing) for name in COMPARED),
            _gain(one),
            _gain(one, "lift"),
        ]
        case = settings["modes"], settings["gates"], settings["frame"], f"{settings['dephasing']:g}"
        rows.append([*map(str, case), *(_figures([number]) for number in numbers)])
    names = [f"`{name}`" for name in COMPARED]
    return _table(
        ["Modes", "Gates", "Frame", "Dephasing", *names, "`gs` gain", "`lift` gain"], rows
    )


def report(results: Results) -> str:
    """The claims, and the lifetimes in the tracked frame and under dephasing."""
    sequences = results["loss"][0].curves[0].sequences
    rows = (
        [claim.statement, claim.rule, claim.measured, claim.verdict] for claim in claims(results)
    )
    return (
        f"## Claims\n\nFrom {sequences:,} sequences a curve.\n\n"
        f"{_table(['Claim', 'Rule', 'Measured', 'Verdict'], rows)}\n\n"
        "## Lifetimes\n\nIn steps, at transmissivity 0.999. A gain is a lifetime over that of "
        f"`random-walk`.\n\n{_lifetime_table(results)}\n"
    )
