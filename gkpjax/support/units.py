"""The other ways to state epsilon. This imports no JAX, since help texts follow from it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .errors import InputError


class Spelling(NamedTuple):
    help: str
    to_epsilon: Callable[[float], float]
    least: float


EPSILON_SPELLINGS = {
    "delta": Spelling("Epsilon as Delta: epsilon = Delta^2.", lambda delta: delta * delta, 0),
    "squeezing_db": Spelling(
        "Epsilon in dB: epsilon = 10^(-dB/10).", lambda decibels: 10 ** (-decibels / 10), -100
    ),
    # Over its logical basis, a square qubit has the 1 / (e^(2 epsilon) - 1) of a thermal state.
    "photons": Spelling(
        "Epsilon by the mean photons of a mode: epsilon = ln(1 + 1/n) / 2.",
        lambda photons: math.log1p(1 / photons) / 2,
        0,
    ),
}
EPSILON_KEYS = "epsilon", *EPSILON_SPELLINGS


def one_epsilon(given: dict[str, Any], default: Any = 0.1) -> Any:
    """Epsilon from whichever spelling in `given` is not None. All of them are taken out of it."""
    stated = {key: value for key in EPSILON_KEYS if (value := given.pop(key, None)) is not None}
    if len(stated) > 1:
        raise InputError(f"{' and '.join(stated)} state the same quantity. Give one of them.")
    for key, value in stated.items():
        return value if key == "epsilon" else _converted(key, value)
    return default


def _converted(key: str, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | range):
        return [_converted(key, entry) for entry in value]
    _, to_epsilon, least = EPSILON_SPELLINGS[key]
    if type(value) not in (int, float) or not least < value < 1e100 or not to_epsilon(value) > 0:
        raise InputError(
            f"{key} must be a number above {least}, of a usual size; got {value!r:.80}."
        )
    return to_epsilon(value)


def decibels(epsilon: Any) -> Any:
    """Rounded, so that 12 dB comes back as 12."""
    if isinstance(epsilon, list):
        return [decibels(entry) for entry in epsilon]
    return round(-10 * math.log10(epsilon), 9) + 0.0
