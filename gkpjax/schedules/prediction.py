"""What noise does to a circuit, under each compiler."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..circuits.instructions import Basis, Measurement
from ..circuits.parities import Check, find_checks
from ..compilers.base import Compiler
from ..compilers.lift import LiftCompiler
from ..compilers.registry import COMPARED
from ..compilers.sites.hardware import Limits
from ..compilers.sites.layout import Move
from ..lattice.action import LatticeGate, shortest
from ..lattice.code import Code
from ..noise.channels import notice_heavy_loss
from ..noise.description import Noise, as_operations, host_strengths, is_random
from ..noise.step import step_noise
from ..support import checks
from ..support.errors import InputError
from .compiling import Compilation, Job
from .records import Probability, Readout
from .simulation import Channels, prepare

_MAX_CHANNEL_ENTRIES = 2**25


@dataclasses.dataclass(frozen=True)
class Outcome:
    """One measurement of the record.

    Attributes:
        check: The records, ending in this one, whose sum modulo 2 is `parity` in the ideal circuit.
            Both are None for an outcome that is random whatever the earlier ones are.
        error_rate: The probability that the check fails; None without a check.
        probability_one: The probability that this record is 1.
    """

    qubit: int
    basis: Basis
    check: tuple[int, ...] | None
    parity: int | None
    error_rate: Probability | None
    probability_one: Probability


@dataclasses.dataclass(frozen=True)
class Prediction:
    """One compiler's figures. Each is a `Probability`, with a `value`, a `method` and limits.

    Attributes:
        survival: That every qubit reads as it was prepared, after the circuit and its inverse.
        qubit_survival: The same for each qubit alone.
        error_rate: That the record is one which the ideal circuit never gives; None if the circuit
            measures nothing.
        outcomes: The figures of each measurement, in record order.
    """

    compiler: str
    survival: Probability
    qubit_survival: tuple[Probability, ...]
    error_rate: Probability | None
    outcomes: tuple[Outcome, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return dataclasses.asdict(self)


def _base_inverse(least: Compilation) -> Move:
    """M and its inverse squeeze alike, so the least known lift serves for both."""
    whole = least.job.layout.whole
    undo = least.envelope.on(whole).inverse(whole.lattice)
    return Move(whole, LatticeGate(undo.matrix, shortest(undo.shift, whole.lattice)))


def _outcomes(
    readout: Readout, measurements: Sequence[Measurement], ideal: list[Check]
) -> tuple[Outcome, ...]:
    ending_in, found = {check.records[-1]: check for check in ideal}, []
    for index, measurement in enumerate(measurements):
        check = ending_in.get(index)
        records, parity = check or (None, None)
        error_rate = readout.passes(check).complement() if check else None
        one = readout.passes(Check((index,), 1))
        found.append(
            Outcome(measurement.qubit, measurement.basis, records, parity, error_rate, one)
        )
    return tuple(found)


def predict_circuit(
    source: Any,
    *,
    compilers: Sequence[str | Compiler] = COMPARED,
    epsilon: ArrayLike = 0.1,
    transmissivity: ArrayLike = 1.0,
    dephasing: ArrayLike = 0.0,
    noise: Noise = None,
    code: Code | None = None,
    max_squeezing_db: float | None = None,
    coupling: Any = None,
    pauli_frame: bool = False,
    beam_width: int = 32,
    trajectories: int = 128,
    samples: int = 2**16,
    seed: int = 0,
    **strengths: ArrayLike,
) -> list[Prediction]:
    """For each compiler, a circuit's survival and the error rates of its measurements.

    The named strengths and then `noise` act on every mode after every step, as in `run_lrb`. Each
    qubit is read by homodyne detection along its Pauli. Random noise is averaged over
    `trajectories`, and a sum that is too long may be estimated from `samples` terms. The other
    options are those of `compile_circuit`.
    """
    job = Job.checked(source, code, max_squeezing_db, coupling, pauli_frame, beam_width, seed)
    circuit, lattice, code = job.circuit, job.layout.lattice, job.layout.code
    compilers = [compilers] if isinstance(compilers, str | Compiler) else compilers
    if not isinstance(compilers, list | tuple) or not compilers:
        raise InputError(f"compilers must be a list such as ['gs', 'lift']; got {compilers!r:.80}.")
    strengths |= {"transmissivity": transmissivity, "dephasing": dephasing}
    named = host_strengths(strengths, lattice.modes)
    notice_heavy_loss(named["transmissivity"])
    operations = as_operations(named, lattice.modes) + as_operations(noise, lattice.modes)
    if checks.is_traced(operations):
        raise InputError("predict_circuit runs on the host. Under jit, vmap or grad, use evolve.")
    each_step = jax.device_get(step_noise(operations, lattice.modes))
    samples = checks.integer("samples", samples, 256, 2**24)
    trajectories = checks.integer("trajectories", trajectories, 2, 2**20)
    count = trajectories if any(is_random(one, lattice.modes) for one in operations) else 1
    if count > (most := _MAX_CHANNEL_ENTRIES // (2 * lattice.modes) ** 2):
        raise InputError(
            f"{count:,} trajectories of {lattice.modes} modes need too much memory. "
            f"Use at most {most:,}."
        )
    checks.concrete("epsilon", checks.positive_epsilon(epsilon))
    start = prepare(code, circuit.preparations, epsilon)
    runs = [Compilation(job, compiler) for compiler in compilers]
    plain = dataclasses.replace(job, limits=Limits(), pauli_frame=False)
    same = [run for run in runs if type(run.compiler) is LiftCompiler and job == plain]
    inverse = _base_inverse(same[0] if same else Compilation(plain, "lift"))
    ideal = find_checks(circuit)
    prepared = [Measurement(q, basis, False, "") for q, basis in enumerate(circuit.preparations)]
    zeros = [Check((qubit,), 0) for qubit in range(circuit.qubits)]

    def predict(run: Compilation) -> Prediction:
        # Every compiler meets the same noise.
        generator = np.random.default_rng(job.seed)
        channels: Channels | None = Channels.identity(lattice.modes, count)

        def read(steps: Sequence, measurements: Sequence[Measurement]) -> Readout:
            nonlocal channels
            lost = channels is None or run.envelope.overflowed
            channels = None if lost else channels.after(steps, each_step, generator)  # type: ignore[union-attr]
            return Readout(start, channels, code, measurements, run.frame(), samples, job.seed)

        final = read(run.steps, circuit.measurements)
        outcomes = _outcomes(final, circuit.measurements, ideal)
        error_rate = final.passes(*ideal).complement() if outcomes else None
        closed = read([] if run.envelope.overflowed else [run.close(inverse)], prepared)
        each = tuple(closed.passes(zero) for zero in zeros)
        return Prediction(run.name, closed.passes(*zeros), each, error_rate, outcomes)

    return [predict(run) for run in runs]
