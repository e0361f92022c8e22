"""From a logical circuit to a physical schedule."""

import warnings
from collections.abc import Sequence
from typing import Any

from jaxtyping import ArrayLike

from ..circuits.reading import read_circuit
from ..compilers.base import Compiler, step_as
from ..compilers.sites.layout import Move
from ..compilers.sites.task import Placed, mapped
from ..compilers.sites.tracking import less_paulis
from ..lattice.action import LatticeGate
from ..lattice.code import Code
from ..noise.description import Noise
from ..support.errors import Notice
from .contents import Parts
from .job import Job
from .numbering import held_qubits
from .schedule import Schedule, schedule_of
from .step import ScheduleProgram
from .stepping import UNTRACKED, Steps
from .tracked import Compilation


def _planned(job: Job) -> ScheduleProgram:
    task, steps = job.task, Steps(job.task.pauli_frame)

    def step(one: Any) -> Any:
        if not isinstance(one, Placed):
            return one
        gate, applied = one
        patch, matrix = applied.patch, applied.gate.matrix
        if not task.limits.allows(matrix[None], patch)[0]:
            raise task.limits.refusal(gate, matrix[None], patch)
        if task.pauli_frame:
            applied = Move(
                patch, LatticeGate(matrix, less_paulis(applied.gate.shift, patch.lattice))
            )
        return steps.of(gate, one.move, applied, UNTRACKED)

    return mapped(step_as("plan", job.compiler)(task), step)


def warn_of(notices: Sequence[str], known: Sequence[str]) -> None:
    """Warn of each notice that is not `known` from reading the circuit."""
    for notice in dict.fromkeys(notices):
        if notice not in known:
            warnings.warn(notice, Notice, stacklevel=3)


def compile_circuit(
    source: Any,
    *,
    code: Code | None = None,
    compiler: str | Compiler = "lift",
    correct_after: str | None = None,
    correct_every: int | None = None,
    epsilon: ArrayLike = 0.1,
    noise: Noise = None,
    max_squeezing_db: float | None = None,
    coupling: Any = None,
    pauli_frame: bool = False,
    beam_width: int = 32,
    seed: int = 0,
) -> Schedule:
    """One Gaussian operation for each gate of a Clifford circuit, which may measure and reset.

    Args:
        source: Anything that `read_circuit` takes.
        code: A code of qubits, repeated to hold the circuit's. The default is the square code.
        compiler: A compiler's name, or a `Compiler`.
        correct_after: "gates" adds a correction of both modes after each two-qubit gate. "rounds"
            adds one after each layer that measures, for every mode that the layer neither
            measures nor resets and that is used again.
        correct_every: In its place, correct every mode after so many TICKs, up to 1,000.
        epsilon, noise: What `least-noise` plans for: fresh states, and the noise at each TICK.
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
    circuit = read_circuit(source)
    job = Job.checked(
        circuit,
        compiler,
        code=code,
        correct_after=correct_after,
        correct_every=correct_every,
        epsilon=epsilon,
        noise=noise,
        max_squeezing_db=max_squeezing_db,
        coupling=coupling,
        pauli_frame=pauli_frame,
        beam_width=beam_width,
        seed=seed,
    )
    task, frame = job.task, None
    if job.tracked:
        run = Compilation(job)
        program = run.program()
        task.notices.extend(run.notices)
        if pauli_frame:
            frame = dict(zip(held_qubits(task.layout), run.frame(), strict=True))
    else:
        program = _planned(job)
    warn_of(task.notices, circuit.notices)
    name, notices = str(job.compiler.name), tuple(task.notices)
    parts = Parts(program, job.code, circuit.qubits, name, task.limits, notices, frame)
    return schedule_of(parts, listed=job.tracked)
