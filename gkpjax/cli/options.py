"""Options and set-up that several commands share."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click


class NumberList(click.ParamType):
    """Comma-separated numbers. With `scalar`, a single one is passed on as it is."""

    def __init__(self, kind: type, *, scalar: bool = False) -> None:
        self.kind, self.scalar = kind, scalar
        self.name = "integers" if kind is int else "numbers"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            numbers = [self.kind(part) for part in str(value).split(",")]
        except ValueError:
            self.fail(f"expected {self.name} separated by commas; got {value!r}.", param, ctx)
        return numbers[0] if self.scalar and len(numbers) == 1 else numbers


PER_MODE = NumberList(float, scalar=True)
FILE = click.Path(dir_okay=False, path_type=Path)
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def combined(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


code_options = combined(
    click.option(
        "--code",
        default="square",
        help="square, rectangular, hexagonal, qutrit, qunaught, tesseract, d4, e8, or a file "
        "that holds the generator matrix.",
    ),
    click.option("--modes", type=int, help="Repeat the code to fill this many modes."),
    click.option("--dimension", type=int, help="Qudit dimension of a one-mode code.  [default: 2]"),
)
noise_options = combined(
    click.option(
        "--transmissivity",
        type=PER_MODE,
        default="0.999",
        help="Energy kept per step; 1 is no loss.",
    ),
    click.option(
        "--dephasing", type=PER_MODE, default="0", help="Angle variance per step, in rad^2."
    ),
    click.option(
        "--thermal-photons", type=PER_MODE, default="0", help="Occupation of the loss bath."
    ),
    click.option(
        "--gain", type=PER_MODE, default="1", help="Amplification per step, after the loss."
    ),
    click.option(
        "--displacement-noise",
        type=PER_MODE,
        default="0",
        help="Variance of random displacements per step and quadrature, in units of 2 pi.",
    ),
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
plot_option = click.option("--plot", type=FILE, help="Write a picture (.png, .pdf or .svg).")


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, allow_nan=False))
