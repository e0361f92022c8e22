"""A schedule lowered for the kernels: all the host's work that does not depend on the noise."""

import numpy as np

from ..circuits.instructions import (
    Correct,
    Instruction,
    Measurement,
    ProductMeasurement,
)
from ..circuits.program import written
from ..circuits.stim_writer import to_stim
from ..noise.timed import Durations
from ..schedules.clock import with_waits
from ..schedules.schedule import Schedule
from ..support import checks
from ..support.errors import InputError
from .bits import Frames
from .frames import FrameLowering
from .layers import Lowering
from .pieces import cut
from .sites import SiteLayout
from .walk import Walk, tabulate

MAX_INSTRUCTIONS = 2**23
MAX_OUTPUTS = 2**21


def require_within_limits(instructions: int, outputs: int) -> None:
    for size, limit, what in (
        (instructions, MAX_INSTRUCTIONS, "instructions"),
        (outputs, MAX_OUTPUTS, "roundings, records, detectors and observables"),
    ):
        if size > limit:
            raise InputError(
                f"One shot of this circuit has {size:,} {what}, past the limit of {limit:,}. "
                "Use fewer rounds or fewer qubits."
            )


class Plan:
    """The used modes of a schedule.

    Plans are equal only to themselves, so that jit can take one as a static argument.
    """

    def __init__(
        self, schedule: Schedule, durations: Durations | None = None, joint: bool = False
    ) -> None:
        checks.instance("schedule", schedule, Schedule, "gkpjax.compile_circuit(circuit)")
        self.schedule, self.durations = schedule, durations
        self.used_modes, self.all_modes = schedule.used_modes, schedule.modes
        schedule = schedule.compact()
        self.program, self.counts = schedule.circuit.program, schedule.circuit.counts
        self.layout = SiteLayout(schedule.unit_code, schedule.qubits)
        self.roundings = sum(n * self._roundings_of(one) for one, n in written(self.program))
        outputs = self.roundings + sum(
            getattr(self.counts, name) for name in ("records", "detectors", "observables")
        )
        require_within_limits(self.counts.instructions, outputs)
        program = schedule.program
        if durations is not None:
            sites = [(site.modes, site.qubits) for site in self.layout.sites]
            program = with_waits(program, durations, sites)
        pieces, self.loop = cut(program)
        self.lowering = Lowering(self.layout, pieces, joint)
        frames = FrameLowering(self.layout, pieces)
        self.frames = Frames.of(frames, self.loop.sequence(), self.counts.observables)
        self.reference: np.ndarray = to_stim(self.program).reference_sample()
        self._walks: dict[bool, Walk] = {}

    def _roundings_of(self, instruction: Instruction) -> int:
        if isinstance(instruction, Correct):
            return len(self.layout.flips_of(instruction.qubits))
        return int(isinstance(instruction, Measurement | ProductMeasurement))

    def walk(self, steady: bool) -> Walk:
        if steady not in self._walks:
            self._walks[steady] = tabulate(self.lowering, self.loop.sequence(), steady)
        return self._walks[steady]
