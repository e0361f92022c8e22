"""Where time passes in a program, on a device whose operations have durations.

An operation starts as soon as its modes are free, and a TICK or the edge of a loop waits for all of
them. The noise of a gate or a correction follows it, and that of a measurement comes before it.
"""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from ..circuits.instructions import Correct, Measurement, ProductMeasurement, Repeat, Reset, Tick
from ..circuits.program import qubits_of
from ..gaussian.operation import trusted
from ..noise.timed import Durations
from .step import ScheduleProgram, ScheduleStep

# The modes and the qubits of a site.
Site = tuple[Sequence[int], Sequence[int]]


@dataclasses.dataclass(frozen=True, slots=True)
class Wait:
    """Every mode suffers the device's noise for this long."""

    seconds: float


def step_seconds(step: ScheduleStep, durations: Durations) -> float:
    return float(durations.of(trusted(step.symplectic, step.shift), step.squeezing_db))


def with_waits(program: Iterable[Any], durations: Durations, sites: Iterable[Site]) -> tuple:
    return _Clock(durations, sites).timed(program, busy=False)[0]


class _Clock:
    """Times count from the last TICK or edge of a loop. Noise is charged up to `now`."""

    def __init__(self, durations: Durations, sites: Iterable[Site]) -> None:
        self.durations, self.now, self.free = durations, 0.0, defaultdict[int, float](float)
        self.of_mode: dict[int, Sequence[int]] = {}
        self.of_qubit: dict[int, Sequence[int]] = {}
        for modes, qubits in sites:
            # The qubits of a site can be measured at once, so each is busy or free on its own.
            self.of_mode |= dict.fromkeys(modes, qubits or [-1 - modes[0]])
            self.of_qubit |= dict.fromkeys(qubits, qubits)

    def timed(self, program: Iterable[Any], busy: bool) -> tuple[ScheduleProgram, bool]:
        """`busy` says, before and after, whether anything has happened since the last TICK."""
        found: list[Any] = []
        for are_steps, run in itertools.groupby(program, lambda x: isinstance(x, ScheduleStep)):
            if are_steps:
                starts = [(self._start(step), step) for step in run]
                for start, step in sorted(starts, key=lambda pair: pair[0]):
                    found += [*self._until(start), step]
                busy = True
                continue
            for one in run:
                if isinstance(one, Repeat):
                    found += self._finish()
                    turns, busy = self._turns(one, busy)
                    found += turns
                elif isinstance(one, Tick):
                    found += self._finish() if busy else [Wait(float(self.durations.one_mode_gate))]
                    found.append(one)
                    busy = False
                else:
                    found += [*self._before(one), one]
                    busy |= isinstance(one, Correct | Measurement | ProductMeasurement)
        return (*found, *self._finish()), busy

    def _turns(self, loop: Repeat, busy: bool) -> tuple[Sequence[Any], bool]:
        if not loop.count:
            return [], busy
        body, after = self.timed(loop.body, busy)
        later = body if after == busy else self.timed(loop.body, after)[0]
        # The first turn differs if its first layer is empty only in the other turns, or vice versa.
        if len(later) == len(body):
            return [Repeat(loop.count, body)], after
        return [*body, Repeat(loop.count - 1, later)], after

    def _start(self, step: ScheduleStep) -> float:
        held = [qubit for mode in step.modes for qubit in self.of_mode[mode]]
        return self._occupy(held, step_seconds(step, self.durations), 0.0)

    def _before(self, one: Any) -> list[Wait]:
        if isinstance(one, Measurement | ProductMeasurement):
            seconds = float(self.durations.measurement or 0)
            waits = self._until(self._occupy(qubits_of(one), seconds, 0.0) + seconds)
            self._occupy(qubits_of(one), 0.0, self.now)
            return waits
        if not isinstance(one, Correct | Reset):
            return []
        # A fresh state has had none of the noise so far, so its time starts now at the earliest.
        held = [qubit for own in qubits_of(one) for qubit in self.of_qubit[own]]
        lasts = self.durations.correction if isinstance(one, Correct) else None
        return self._until(self._occupy(held, float(lasts or 0), self.now))

    def _occupy(self, qubits: Sequence[int], seconds: float, earliest: float) -> float:
        start = max([earliest, *(self.free[qubit] for qubit in qubits)])
        self.free.update(dict.fromkeys(qubits, start + seconds))
        return start

    def _until(self, time: float) -> list[Wait]:
        passed, self.now = time - self.now, max(time, self.now)
        return [Wait(passed)] if passed > 1e-12 * time else []

    def _finish(self) -> list[Wait]:
        waits, self.now = self._until(max(self.free.values(), default=0.0)), 0.0
        self.free.clear()
        return waits
