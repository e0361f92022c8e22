"""A circuit on a code, with checked options: what a compiler is asked to do."""

import dataclasses
from typing import Any

import numpy as np

from ..circuits.circuit import Circuit, circuit_of
from ..circuits.reading import read_circuit
from ..compilers.base import Compiler
from ..compilers.choice import circuit_compiler, is_local
from ..compilers.sites.hardware import Limits, describe
from ..compilers.sites.layout import Layout, copies_for, unit_of
from ..compilers.sites.task import Task
from ..lattice.code import Code
from ..lattice.named import square
from ..noise.description import Noise
from ..support import checks
from ..support.errors import InputError
from .correcting import with_corrections, with_periodic_corrections
from .numbering import noise_on_used_modes, on_used_modes
from .order import flattened, in_three_parts, with_closed_sites

MAX_USED_MODES = 2**16
# A loop is written out for up to this many turns.
_LONGEST_PERIOD = 1000


@dataclasses.dataclass(frozen=True)
class Job:
    """`circuit` has its corrections, and `code` is as it was given.

    A job is `tracked` if one exact envelope can be followed from its start to its end.
    """

    circuit: Circuit
    code: Code
    compiler: Compiler
    task: Task
    beam_width: int
    tracked: bool

    @staticmethod
    def checked(
        source: Any,
        compiler: Any,
        *,
        code: Code | None,
        correct_after: Any = None,
        correct_every: Any = None,
        epsilon: Any,
        noise: Noise,
        max_squeezing_db: Any,
        coupling: Any,
        pauli_frame: Any,
        beam_width: Any,
        seed: Any,
    ) -> "Job":
        checks.instance("pauli_frame", pauli_frame, bool, "True")
        beam_width = checks.integer("beam_width", beam_width, 1, 4096)
        seed = checks.integer("seed", seed, 0, 2**63 - 1)
        circuit, code = read_circuit(source), square() if code is None else code
        layout, modes = _layout(circuit, code, is_local(compiler))
        limits = Limits.checked(max_squeezing_db, coupling, modes, layout.labels)
        epsilon = on_used_modes(checks.positive_epsilon(epsilon), layout.labels, modes)
        operations = noise_on_used_modes(noise, layout.labels, modes)
        if checks.is_traced(epsilon, operations):
            raise InputError(
                "Circuits are compiled and predicted on the host, so epsilon and the noise must "
                "be concrete. Under jit, vmap or grad, compile first, then use evolve."
            )
        epsilon = checks.per_mode("epsilon", np.asarray(epsilon, float), layout.modes)
        notices = list(circuit.notices)
        program = with_corrections(circuit.program, correct_after, layout)
        if correct_every is not None:
            if correct_after is not None:
                raise InputError("correct_after and correct_every both add corrections. Give one.")
            period = checks.integer("correct_every", correct_every, 1, _LONGEST_PERIOD)
            program, correct_after = with_periodic_corrections(program, period), "ticks"
        if correct_after is not None:
            before, circuit = circuit.counts.instructions, circuit_of(program, circuit.qubits)
            if circuit.counts.instructions == before:
                notices.append(_NOTHING_TO_CORRECT[correct_after])
        tracked = circuit.is_plain and layout.modes <= checks.MAX_MODES
        if tracked and any(len(site.lattice.logical_pairs) > 1 for site in _sites(layout)):
            program = _runnable(program, layout, notices)
        task = Task(program, layout, limits, epsilon, operations, pauli_frame, seed, notices)
        return Job(circuit, code, circuit_compiler(compiler, layout), task, beam_width, tracked)


_NOTHING_TO_CORRECT = {
    "ticks": "No correction was added, because the circuit has fewer TICKs than correct_every.",
    "gates": "No correction was added, because the circuit has no two-qubit gate.",
    "rounds": "No correction was added, because no TICK ends a layer that measures and leaves "
    "another mode to be used again. Put a TICK after each round's measurements.",
}


def _sites(layout: Layout) -> tuple:
    return layout.unit.lattice.components


def _layout(circuit: Circuit, code: Code, local: bool) -> tuple[Layout, int]:
    """The copies of the code that the circuit uses, and the number of modes, used or not."""
    unit = unit_of(code)
    modes, held = copies_for(code, circuit.qubits) * code.modes, len(unit.qudit_dimensions)
    copies = sorted({qubit // held for qubit in circuit.used_qubits})
    # A `step` of the user's is promised all the modes, in the circuit's own numbering.
    if (not local or not copies) and modes <= checks.MAX_MODES:
        copies = list(range(modes // unit.modes))
    if len(copies) * unit.modes > MAX_USED_MODES:
        raise InputError(
            f"The circuit uses {len(copies) * unit.modes:,} modes of this code, past the limit of "
            f"{MAX_USED_MODES:,}. Use a one-mode code, or fewer qubits."
        )
    return Layout(unit, copies or [0]), modes


def _runnable(program: tuple, layout: Layout, notices: list[str]) -> tuple:
    """On a site of several qubits, no gate may follow a readout or precede a reset."""
    for gate, closed in with_closed_sites(flattened(program), layout):
        if not closed.isdisjoint(map(layout.site_of, gate.qubits)):
            notices.append(
                f"{describe(gate)} shares its modes with a qubit that is measured before it or "
                "reset after it. So the schedule has all resets first, and all measurements last."
            )
            return in_three_parts(program)
    return program
