"""A compiler's pass over a plain circuit, gate by gate, with its exact envelope."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import stim

from ..circuits.instructions import Gate
from ..compilers.base import has_shortcut, step_as
from ..compilers.sites.hardware import Limits, describe
from ..compilers.sites.layout import Move
from ..compilers.sites.progress import Progress
from ..compilers.sites.task import Placed
from ..support.errors import InputError
from .job import Job
from .order import flattened, with_closed_sites
from .step import ScheduleProgram, ScheduleStep
from .stepping import Steps, pauli_letters

_WINDOW = 2048


class Compilation:
    """It ends with its `steps`, their `envelope`, and the `notices` that it adds."""

    def __init__(self, job: Job) -> None:
        self.job, self.task, self.layout = job, job.task, job.task.layout
        self.name, kind = str(job.compiler.name), type(job.compiler)
        self._flat, self._steps = list(flattened(job.task.program)), Steps(job.task.pauli_frame)
        self._gates = with_closed_sites(self._flat, self.layout)
        self._plans = has_shortcut(kind, "plan") and not has_shortcut(kind, "step_in_circuit")
        self._choose = step_as("step_in_circuit", job.compiler)
        refusal = self._follow(self._planned() if self._plans else self._chosen())
        if refusal and has_shortcut(kind, "plan_within_limits"):
            search = job.compiler.plan_within_limits
            refusal = self._follow(search(self._start(), self._gates, job.beam_width))
        if refusal:
            raise refusal

    def _start(self) -> Progress:
        generator, certify = (
            np.random.default_rng(self.task.seed),
            self.job.compiler.lifts_envelopes,
        )
        self._progress = Progress(self.layout, self.task.limits, generator, certify)
        self.envelope = self._progress.envelope
        self.steps: list[ScheduleStep] = []
        self.notices: list[str] = []
        return self._progress

    def _chosen(self) -> Iterator[Move]:
        progress = self._start()
        for index, (gate, progress.closed) in enumerate(self._gates):
            if not index % _WINDOW:
                coming = [one for one, _ in self._gates[index : index + _WINDOW]]
                self.job.compiler.foresee(progress, coming)
            yield self._choose(progress, gate, self.layout.base(gate))

    def _planned(self) -> Iterator[Move]:
        self._start()
        plan = flattened(self.job.compiler.plan(self.task))
        return (one.move for one in plan if isinstance(one, Placed))

    def _follow(self, moves: Iterator[Move]) -> InputError | None:
        """Take each gate's move as it is chosen, and stop at the first that breaks a limit."""
        limits = self.task.limits
        for move, (gate, _) in zip(moves, self._gates, strict=True):
            if not limits.allows(move.gate.matrix[None], move.patch)[0]:
                return limits.refusal(gate, move.gate.matrix[None], move.patch)
            was_exact = not self.envelope.overflowed
            self.steps.append(self._take(gate, move))
            if was_exact and self.envelope.overflowed:
                self.notices.append(
                    f"At {describe(gate)}, the envelope of the {self.name} compiler outgrows "
                    "64-bit floats. From there on its metrics are left out, and guide no choice; "
                    "the steps stay exact."
                )
        return None

    def _take(self, gate: Gate, move: Move) -> ScheduleStep:
        applied = self.envelope.apply(move, keep_paulis=self.task.pauli_frame)
        return self._steps.of(gate, move, applied, self.envelope.metrics())

    def close(self, inverse: Move) -> ScheduleStep:
        """Take one more step, free of limits, given the base implementation of the inverse."""
        gate = Gate("The inverse", self.job.circuit.used_qubits, stim.Tableau(0), "end")
        progress, whole = self._progress, self.layout.whole
        progress.limits, progress.closing, progress.closed = Limits(), True, frozenset()
        if not self._plans:
            return self._take(gate, self._choose(progress, gate, inverse))
        # A planner's steps stay on their own modes, so it ends by undoing its envelope exactly.
        undo = self.envelope.on(whole).inverse(whole.lattice).matrix
        return self._take(gate, self.envelope.centred(self.layout.signed(inverse, whole, undo)))

    def frame(self) -> str:
        """The Pauli that software owes each qubit of the layout now."""
        return pauli_letters(self.envelope.frame, self.layout.lattice)

    def program(self) -> ScheduleProgram:
        steps: Iterator[Any] = iter(self.steps)
        return tuple(next(steps) if isinstance(one, Gate) else one for one in self._flat)
