"""A claim with its verdict, and the helpers that judge and print one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..results.intervals import Interval
from ..results.result import LRBResult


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


def value_of(interval: Interval) -> float:
    return np.nan if interval.value is None else interval.value


def figures(values: Iterable[float]) -> str:
    return ", ".join(
        "?" if np.isnan(x) else f"{x:.3g}" if x < 999.5 else f"{x:.2g}" if x > 1e5 else f"{x:,.0f}"
        for x in values
    )


def within(values: Iterable[float], low: float, high: float) -> list[bool | None]:
    return [None if np.isnan(value) else bool(low <= value <= high) for value in values]


def ends_of(interval: Interval) -> np.ndarray:
    """The value, and the ends of its 95% interval."""
    return np.array([interval.value, interval.low, interval.high], dtype=float)


def quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The quotient of values with intervals, on the last axis, with the widest interval."""
    return top / bottom[..., [0, 2, 1]]


def surely_within(ends: np.ndarray, low: float, high: float) -> list[bool | None]:
    """None where the interval reaches both sides of a limit."""
    return [
        True if low <= a and b <= high else False if b < low or a > high else None
        for _, a, b in ends.reshape(-1, 3)
    ]


def gains_of(result: LRBResult, compiler: str = "gs") -> np.ndarray:
    return ends_of(result.ratio(compiler, "random-walk").crossing)


def gain_of(result: LRBResult, compiler: str = "gs") -> float:
    return gains_of(result, compiler)[0]
