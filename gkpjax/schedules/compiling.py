"""From a logical circuit to a physical schedule."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import stim

from ..circuits.circuit import Circuit
from ..circuits.instructions import Gate
from ..circuits.reading import read_circuit
from ..compilers.base import Compiler, has_shortcut, step_as
from ..compilers.choice import circuit_compiler
from ..compilers.sites.hardware import Limits, describe, squeezing_db
from ..compilers.sites.layout import Layout, Move, fill, in_phase_space
from ..compilers.sites.progress import Progress
from ..compilers.sites.tracking import Envelope
from ..lattice.code import Code
from ..lattice.lattice import frozen
from ..lattice.named import square
from ..support import checks
from ..support.errors import InputError, Notice
from .schedule import Schedule
from .step import ScheduleStep


@dataclasses.dataclass(frozen=True)
class Job:
    """A circuit on a code, with checked options: what every compiler of it shares."""

    circuit: Circuit
    layout: Layout
    limits: Limits
    pauli_frame: bool
    beam_width: int
    seed: int

    @staticmethod
    def checked(
        source: Any,
        code: Code | None,
        max_squeezing_db: Any,
        coupling: Any,
        pauli_frame: Any,
        beam_width: Any,
        seed: Any,
    ) -> "Job":
        checks.instance("pauli_frame", pauli_frame, bool, "True")
        beam_width = checks.integer("beam_width", beam_width, 1, 4096)
        seed = checks.integer("seed", seed, 0, 2**63 - 1)
        circuit = read_circuit(source)
        if not circuit.is_plain or circuit.qubits > 1024:
            raise InputError(
                f"The circuit {circuit.obstacle or 'is past the limit of 1,024 qubits'}. Only a "
                "preparation, gates and a final readout can be compiled; split the circuit."
            )
        layout = Layout(fill(square() if code is None else code, circuit.qubits))
        limits = Limits.checked(max_squeezing_db, coupling, layout.code.modes)
        return Job(circuit, layout, limits, pauli_frame, beam_width, seed)


class Compilation:
    """One compiler's pass over a circuit. It ends with its `steps` and their `envelope`."""

    def __init__(self, job: Job, compiler: str | Compiler) -> None:
        self.job, self.compiler = job, circuit_compiler(compiler, job.layout.code)
        self.name, gates = str(self.compiler.name), job.circuit.gates
        self._physical: dict[tuple, tuple[np.ndarray, np.ndarray, float, float]] = {}
        self._choose = step_as("step_in_circuit", self.compiler)
        start = self._start()
        refusal = self._follow(self._choose(start, gate, job.layout.base(gate)) for gate in gates)
        if refusal and has_shortcut(type(self.compiler), "plan_within_limits"):
            plan = self.compiler.plan_within_limits(self._start(), gates, job.beam_width)
            refusal = self._follow(plan)
        if refusal:
            raise refusal

    def _start(self) -> Progress:
        job = self.job
        self.envelope = Envelope(job.layout, certify=self.compiler.lifts_envelopes)
        self.steps: list[ScheduleStep] = []
        self.notices = list(job.circuit.notices)
        generator = np.random.default_rng(job.seed)
        self._progress = Progress(job.layout, job.limits, self.envelope, generator)
        return self._progress

    def _follow(self, moves: Iterator[Move]) -> InputError | None:
        """Take each gate's move as it is chosen, and stop at the first that breaks a limit."""
        job = self.job
        for gate, move in zip(job.circuit.gates, moves, strict=True):
            if not job.limits.allows(move.gate.matrix[None], move.patch)[0]:
                return job.limits.refusal(gate, move.gate.matrix[None], move.patch)
            was_exact = not self.envelope.overflowed
            self.steps.append(self.take(gate, move))
            if was_exact and self.envelope.overflowed:
                self._notice_overflow(gate)
        return None

    def take(self, gate: Gate, move: Move) -> ScheduleStep:
        """Advance the envelope by a move, and describe it."""
        patch, applied = self.envelope.apply(move, keep_paulis=self.job.pauli_frame)
        key = patch.lattice, hash(applied.matrix.tobytes()), applied.shift.tobytes()
        shape = in_phase_space(applied.matrix, patch.lattice)
        shape = np.where(np.abs(shape) < 1e-13, 0.0, shape)
        # Equal steps share their arrays.
        if key not in self._physical or not np.array_equal(self._physical[key][0], shape):
            shift = applied.shift @ patch.lattice.basis
            shift = frozen(np.where(np.abs(shift) < 1e-13, 0.0, shift))
            sizes = float(squeezing_db(shape)), float(np.linalg.norm(shift))
            self._physical[key] = frozen(shape), shift, *sizes
        where = gate.name, gate.qubits, gate.location, patch.modes
        return ScheduleStep(*where, *self._physical[key], *self.envelope.metrics())

    def close(self, inverse: Move) -> ScheduleStep:
        """Take one more step, free of limits, given the base implementation of the inverse."""
        gate = Gate("The inverse", tuple(range(self.job.circuit.qubits)), stim.Tableau(0), "end")
        unlimited = dataclasses.replace(self._progress, limits=Limits(), closing=True)
        return self.take(gate, self._choose(unlimited, gate, inverse))

    def _notice_overflow(self, gate: Gate) -> None:
        self.notices.append(
            f"At {describe(gate)}, the envelope of the {self.name} compiler outgrows 64-bit "
            f"floats. From there on its metrics are left out, and guide no choice; the steps "
            "stay exact."
        )
        warnings.warn(self.notices[-1], Notice, stacklevel=5)

    def frame(self) -> str:
        """The Pauli that software owes each qubit now."""
        pairs = list(self.job.layout.lattice.logical_pairs)
        xs, zs = self.envelope.frame.reshape(2, -1)[:, pairs] != 0
        return "".join("IXZY"[index] for index in xs + 2 * zs)

    def schedule(self) -> Schedule:
        job = self.job
        return Schedule(
            code=job.layout.code,
            compiler=self.name,
            steps=tuple(self.steps),
            preparations=job.circuit.preparations,
            measurements=job.circuit.measurements,
            pauli_frame=self.frame() if job.pauli_frame else None,
            max_squeezing_db=job.limits.max_squeezing_db,
            coupling=job.limits.coupling,
            notices=tuple(self.notices),
        )


def compile_circuit(
    source: Any,
    *,
    code: Code | None = None,
    compiler: str | Compiler = "lift",
    max_squeezing_db: float | None = None,
    coupling: Any = None,
    pauli_frame: bool = False,
    beam_width: int = 32,
    seed: int = 0,
) -> Schedule:
    """One Gaussian operation for each gate of a Clifford circuit.

    Args:
        source: Anything that `read_circuit` takes.
        code: A code of qubits, repeated to hold the circuit's. The default is the square code.
        compiler: A compiler's name, or a `Compiler`.
        max_squeezing_db: A cap on the strongest squeezer of each step.
        coupling: The pairs of modes that a step may mix, or "line" or "ring".
        pauli_frame: Leave logical Paulis to software, instead of displacing.
        beam_width: How many envelopes `lift` keeps when limits make it search ahead.
        seed: Seeds the compilers that choose at random.

    Raises:
        InputError: If the circuit cannot be read, or a gate cannot be made within the limits.

    >>> schedule = gk.compile_circuit(stim.Circuit("H 0\\nCX 0 1"))
    >>> [(step.modes, round(step.squeezing_db, 2)) for step in schedule.steps]
    [((0,), 0.0), ((0, 1), 4.18)]
    """
    job = Job.checked(source, code, max_squeezing_db, coupling, pauli_frame, beam_width, seed)
    return Compilation(job, compiler).schedule()
