"""Stim's noise channels, as the intervals of a uniform number in which each bit is toggled."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ..circuits.instructions import PauliNoise
from ..support.errors import InputError

# In Stim's order I, X, Y, Z: whether the Pauli toggles the frame's X bit, and its Z bit.
_PAULIS = (0, 0), (1, 0), (1, 1), (0, 1)
_ONE, _TWO = _PAULIS[1:], tuple(a + b for a in _PAULIS for b in _PAULIS)[1:]
_HERALDED = tuple((*pauli, 1) for pauli in _PAULIS)
# The bits that each case toggles. One probability is shared equally among the cases.
_CASES = {
    "X_ERROR": _ONE[:1],
    "Y_ERROR": _ONE[1:2],
    "Z_ERROR": _ONE[2:],
    "DEPOLARIZE1": _ONE,
    "PAULI_CHANNEL_1": _ONE,
    "DEPOLARIZE2": _TWO,
    "PAULI_CHANNEL_2": _TWO,
    "HERALDED_ERASE": _HERALDED,
    "HERALDED_PAULI_CHANNEL_1": _HERALDED,
}


@functools.lru_cache(maxsize=256)
def _edges(name: str, arguments: tuple[float, ...]) -> list[list[float]]:
    """For each bit, the cumulative probabilities at which it changes."""
    cases = np.array(_CASES[name])
    ends = np.cumsum(np.broadcast_to(arguments, len(cases)) * len(arguments) / len(cases))
    changes = np.diff(cases, axis=0, append=0) != 0
    return [[end for end in ends[column].tolist() if end] for column in changes.T]


class PauliDraws:
    """Follows the noise of one piece. `new_draw` numbers an independent uniform number."""

    def __init__(self, new_draw: Callable[[], int]) -> None:
        self.new_draw = new_draw
        self.chain: tuple[int, float] | None = None

    def toggles(self, noise: PauliNoise) -> Iterator[tuple[int | None, int, list[float]]]:
        """Each bit of the frame, or None for a herald, with its draw and its edges."""
        name, arguments = noise.instruction.name, tuple(noise.instruction.gate_args_copy())
        if name in ("E", "ELSE_CORRELATED_ERROR"):
            # The errors of a chain exclude each other, so they take intervals of one number.
            if name == "E":
                self.chain = self.new_draw(), 0.0
            elif self.chain is None:
                raise InputError(
                    f"ELSE_CORRELATED_ERROR ({noise.location}) has no E before it on its side of "
                    "a REPEAT block's edge. Keep the errors of a chain together."
                )
            draw, low = self.chain
            self.chain = draw, (high := low + (1 - low) * arguments[0])
            for target in noise.instruction.targets_copy():
                for part in np.flatnonzero(_PAULIS["IXYZ".index(target.pauli_type)]).tolist():
                    yield 2 * target.value + part, draw, [low, high]
        elif name not in ("I_ERROR", "II_ERROR"):
            for group in noise.instruction.target_groups():
                places = [2 * target.value + part for target in group for part in (0, 1)]
                draw = self.new_draw()
                for place, edges in zip([*places, None], _edges(name, arguments), strict=False):
                    yield place, draw, edges
