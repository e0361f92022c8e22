"""The choice of steps over a window of stages.

A first pass gives each gate the step that leaves the least trace of the error's covariance. With
foresight, sweeps then lower the sum of the roundings' flip probabilities. Each sweep linearises the
sum as Tr[W C], carries W back to every gate, and goes forward making each change that lowers it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from .space import Matrix, Moments, Space, blocks_of, congruence
from .stages import Gates, Group, Noise, Picks, Readout, Stage

_SWEEPS, _TRIES = 4, 4
_TIE = 1e-6
# The cost of variance anywhere, beside that in the most fragile rounding. It decides where no
# rounding is in sight, and keeps the envelope small.
_TRACE_WEIGHT = 1e-4
# A change is priced with dim^4 numbers, so wider gates keep their first choice.
_WIDEST = 16
# The flip probability of a centred value rises fastest at this variance. The cost goes on along
# that tangent, so that a rounding is never given up as lost.
_STEEPEST = 1 / 12


class Pass(NamedTuple):
    """For each stage, a `Gates`' picks and shifts, or a `Readout`'s mean squares.

    `committed` are the moments after the stages that will be kept.
    """

    picks: dict[int, Picks]
    shifts: dict[int, list[np.ndarray]]
    squares: dict[int, Float[np.ndarray, " roundings"]]
    traces: float
    committed: Moments


def _log_slope(squares: np.ndarray) -> np.ndarray:
    """The logarithm of d(flip probability) / d(variance)."""
    variance = np.minimum(squares, _STEEPEST)
    return -1 / (8 * variance) - 1.5 * np.log(variance) - np.log(8 * np.pi) / 2


def _flips(squares: np.ndarray, log_unit: float) -> np.ndarray:
    """P(|value| > 1/2), over exp(log_unit), which keeps tiny probabilities apart."""
    tail = np.log(2) + log_ndtr(-0.5 / np.sqrt(np.minimum(squares, _STEEPEST)))
    tail, slope = (np.exp(np.minimum(x - log_unit, 200)) for x in (tail, _log_slope(squares)))
    return tail + slope * np.maximum(squares - _STEEPEST, 0)


def _least_trace(stage: Gates, covariance: Matrix) -> Picks:
    picks = []
    for group in stage.groups:
        traces = blocks_of(covariance, group.rows).reshape(len(group.rows), -1) @ group.menu.grams.T
        least = traces.min(1, keepdims=True)
        picks.append((traces <= least + _TIE * np.abs(least)).argmax(1))
    return picks


class Window(NamedTuple):
    """Stages, of which the first `kept` are to be decided now, and the moments before them."""

    space: Space
    stages: Sequence[Stage]
    kept: int
    start: Moments
    ties: str

    def greedy(self) -> Pass:
        return self._forward(lambda _, stage, covariance: _least_trace(stage, covariance))

    def foreseeing(self) -> Pass:
        """The best pass found. It is no worse than the greedy one, or than the mildest steps."""
        best = self.greedy()
        log_unit = max((_log_slope(s).max() for s in best.squares.values() if s.size), default=0)

        def cost(one: Pass) -> float:
            flips = sum(_flips(squares, log_unit).sum() for squares in one.squares.values())
            return flips + _TRACE_WEIGHT * one.traces

        mild = self._forward(lambda at, *_: [0 * pick for pick in best.picks[at]])
        best = mild if cost(mild) < cost(best) * (1 - _TIE) else best
        reached = best.squares
        for _ in range(_SWEEPS):
            # After a sweep that overshot, each rounding is priced at the worse of its two values.
            weights = {
                at: np.exp(np.minimum(_log_slope(np.maximum(now, reached[at])) - log_unit, 50))
                for at, now in best.squares.items()
            }
            trial = self._sweep(best, weights)
            if trial is None:
                break
            best, reached = trial if cost(trial) < cost(best) else best, trial.squares
        return best

    def _forward(self, choose: Callable[[int, Gates, Matrix], Picks]) -> Pass:
        now = committed = self.start
        picks, shifts, squares, traces = {}, {}, {}, 0.0
        for at, stage in enumerate(self.stages):
            if isinstance(stage, Gates):
                picks[at] = choose(at, stage, now.covariance)
                now, shifts[at] = stage.forward(now, picks[at], self.ties)
                traces += now.covariance.diagonal()[: self.space.dim].sum()
            else:
                if isinstance(stage, Readout):
                    squares[at] = stage.squares(now)
                now = stage.forward(now)
            committed = now if at < self.kept else committed
        return Pass(picks, shifts, squares, traces, committed)

    def _sweep(self, last: Pass, weights: dict[int, np.ndarray]) -> Pass | None:
        """The pass with every change that lowers the linear cost, or None if there is none."""
        space, costs = self.space, {}
        trace = space.diagonal(_TRACE_WEIGHT * (np.arange(space.size) < space.dim))
        cost = 0 * trace
        for at, stage in reversed(list(enumerate(self.stages))):
            if isinstance(stage, Gates):
                costs[at] = cost + trace
                cost = congruence(stage.matrix(last.picks[at]).T, costs[at], _TRACE_WEIGHT / 100)
            elif isinstance(stage, Noise):
                cost = stage.backward(cost)
            else:
                cost = stage.backward(cost, weights[at])
        found = self._forward(
            lambda at, stage, now: _improved(stage, now, costs[at], last.picks[at])
        )
        return None if all(found.picks[at] is last.picks[at] for at in costs) else found


def _improved(stage: Gates, covariance: Matrix, cost: Matrix, picks: Picks) -> Picks:
    """Picks with a lower Tr[W S C S^T]. Only gates whose changes do not interact change at once."""
    space = stage.space
    for _ in range(_TRIES):
        slope, offers = cost @ (stage.matrix(picks) @ covariance), []
        for number, (group, pick) in enumerate(zip(stage.groups, picks, strict=True)):
            if group.rows.shape[1] <= _WIDEST:
                changes, scale = _changes(space, group, pick, covariance, cost, slope)
                least, margin = changes.min(1), _TIE * scale
                choices = (changes <= (least + margin)[:, None]).argmax(1)
                better = np.flatnonzero(least < -2 * margin)
                offers += [(least[g], number, g, choices[g]) for g in better]
        if not offers:
            break
        # In single precision, gains that differ only by rounding keep the program's order.
        offers.sort(key=lambda offer: np.float32(offer[0]))
        rows = [space.every_part(stage.groups[number].rows[g]) for _, number, g, _ in offers]
        members = [(np.array([[i]]), one[None], np.ones((1, 1, 1))) for i, one in enumerate(rows)]
        owner = space.matrix(members, len(rows))
        links = (owner @ abs(cost) @ owner.T) * (owner @ abs(covariance) @ owner.T)
        picks, blocked = [pick.copy() for pick in picks], np.zeros(len(offers), bool)
        for index, (_, number, g, choice) in enumerate(offers):
            if not blocked[index]:
                picks[number][g], blocked[links[[index]].nonzero()[1]] = choice, True
    return picks


def _changes(
    space: Space, group: Group, pick: np.ndarray, covariance: Matrix, cost: Matrix, slope: Matrix
) -> tuple[Float[np.ndarray, "gates options"], Float[np.ndarray, " gates"]]:
    """What each option would add to the cost, and the size of each gate's share of that cost.

    With D the change of a gate's block of S, that is 2 <D, W S C> + Tr[W D C D^T].
    """
    (count, dim), parts = group.rows.shape, space.parts
    C, W, G = (
        blocks_of(matrix, space.every_part(group.rows)).reshape(count, parts, dim, parts, dim)
        for matrix in (covariance, cost, slope)
    )
    form = np.einsum("gaibj,gakbl->gikjl", W, C).reshape(count, dim**2, dim**2)
    options = group.menu.shapes.reshape(-1, dim**2)
    change = options[None] - options[pick][:, None]
    gradient = np.einsum("gaiak->gik", G).reshape(count, 1, -1)
    scale = np.abs(np.einsum("gi,gij,gj->g", options[pick], form, options[pick]))
    return ((2 * gradient + change @ form) * change).sum(2), scale
