"""A schedule lowered for the kernels: all the host's work that does not depend on the noise."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..circuits.instructions import (
    Correct,
    Gate,
    Measurement,
    ProductMeasurement,
    Program,
    Repeat,
)
from ..circuits.program import counts, qubits_of, written
from ..circuits.stim_writer import to_stim
from ..schedules.step import ScheduleStep
from ..support.errors import InputError
from .bits import Frames
from .frames import FrameLowering
from .layers import Lowering
from .pieces import cut
from .sites import SiteLayout
from .walk import Walk, tabulate

MAX_INSTRUCTIONS = 2**23
MAX_OUTPUTS = 2**21


def logical_program(program: Iterable[Any]) -> Program:
    """The program with each step turned back into its gate."""

    def logical(item: Any) -> Any:
        if isinstance(item, ScheduleStep):
            return Gate(item.gate, item.qubits, item.tableau, item.location)  # type: ignore
        return Repeat(item.count, logical_program(item.body)) if isinstance(item, Repeat) else item

    return tuple(map(logical, program))


class Plan:
    """Plans are equal only to themselves, so that jit can take one as a static argument."""

    def __init__(self, schedule: Any) -> None:
        if not (hasattr(schedule, "unit_code") and hasattr(schedule, "program")):
            raise InputError(
                "schedule must be a Schedule, such as gkpjax.compile_circuit(circuit) gives; "
                f"got {type(schedule).__name__}."
            )
        self.program = logical_program(schedule.program)
        instructions = list(written(self.program))
        used = max((max(qubits_of(one), default=0) for one, _ in instructions), default=0) + 1
        self.layout = SiteLayout(schedule.unit_code, max(used, getattr(schedule, "qubits", 0)))
        self.counts = counts(self.program)
        self.roundings = sum(times * self._roundings_of(one) for one, times in instructions)
        outputs = self.roundings + sum(
            getattr(self.counts, name) for name in ("records", "detectors", "observables")
        )
        for size, limit, what in (
            (self.counts.instructions, MAX_INSTRUCTIONS, "instructions"),
            (outputs, MAX_OUTPUTS, "roundings, records, detectors and observables"),
        ):
            if size > limit:
                raise InputError(
                    f"One shot of this circuit has {size:,} {what}, past the limit of {limit:,}. "
                    "Use fewer rounds or fewer qubits."
                )
        pieces, self.loop = cut(schedule.program)
        self.lowering = Lowering(self.layout, pieces)
        frames = FrameLowering(self.layout, pieces)
        self.frames = Frames.of(frames, self.loop.sequence(), self.counts.observables)
        self.reference: np.ndarray = to_stim(self.program).reference_sample()

    def _roundings_of(self, instruction: Any) -> int:
        if isinstance(instruction, Correct):
            return len(self.layout.flips_of(instruction.qubits))
        return int(isinstance(instruction, Measurement | ProductMeasurement))

    @functools.cached_property
    def walk(self) -> Walk:
        return tabulate(self.lowering, self.loop.sequence())
