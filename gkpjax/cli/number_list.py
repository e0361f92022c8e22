"""Comma-separated numbers on the command line, where a comma may have been meant otherwise."""

import itertools
import re
import warnings
from typing import Any

import click

from ..support.errors import Notice

# Only here is 0 on one mode and 1 or more on the next a setting that someone could mean.
_COUNTS = ("thermal_photons",)


class NumberList(click.ParamType):
    """Comma-separated numbers. With `scalar`, a single one is passed on as it is."""

    def __init__(self, kind: type, *, scalar: bool = False) -> None:
        self.kind, self.scalar = kind, scalar
        self.name = "integers" if kind is int else "numbers"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).strip()
        try:
            numbers = [self.kind(part) for part in text.split(",")]
        except ValueError:
            self.fail(f"expected {self.name} separated by commas; got {value!r}.", param, ctx)
        if self.kind is int:
            sure, possible = _thousands_separator(text)
            cure = "Write numbers without thousands separators, as in 500,1000."
        else:
            sure, possible = _decimal_comma(text, getattr(param, "name", None) in _COUNTS)
            cure = "Write decimals with a point, as in 0.001, or 0.0,1.0 for two values."
        reading = f"commas separate values, so {text!r} reads as {numbers}"
        if sure:
            self.fail(f"{reading}. {cure}", param, ctx)
        if possible:
            option = param.opts[0] if param else "a list"
            warnings.warn(f"In {option}, {reading}. {cure}", Notice, stacklevel=1)
        return numbers[0] if self.scalar and len(numbers) == 1 else numbers


def _thousands_separator(text: str) -> tuple[bool, bool]:
    """Whether there surely is one, as in 1,000, and whether there may be, as in 500,1,500."""
    parts = text.split(",")
    padded = len(set(map(len, parts))) == 1 and parts[0].startswith("0")
    groups = [
        (before, thousands, group)
        for (before, thousands), group in zip(
            itertools.pairwise(["0", *parts]), parts[1:], strict=False
        )
        if re.fullmatch(r"\d{3}", group) and not padded
    ]
    return (
        any(group.startswith("0") for *_, group in groups),
        any(int(thousands) <= int(before) for before, thousands, _ in groups),
    )


def _decimal_comma(text: str, is_count: bool) -> tuple[bool, bool]:
    """Whether there surely is one, as in 0,001 or 0,5, and whether there may be, as in 1,5."""
    whole_after_zero = re.search(r"(^|,)\s*\+?0,[1-9]\d*(,|$)", text) and "." not in text
    return (
        bool(re.search(r",0\d", text) or (whole_after_zero and not is_count)),
        bool(re.fullmatch(r"\+?\d+,[1-9]\d*(e[-+]?\d+)?", text, re.IGNORECASE)),
    )


class _Count(click.ParamType):
    """A whole number, which may be written as 1e6."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if not re.fullmatch(r"\d+(_\d+)*|\d+(\.\d+)?[eE]\+?\d\d?", str(value)) or float(value) % 1:
            self.fail(
                f"expected a whole number, such as 1000000 or 1e6; got {value!r}.", param, ctx
            )
        return int(float(value))


COUNT = _Count()
