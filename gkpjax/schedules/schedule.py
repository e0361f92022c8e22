"""A compiled circuit: one Gaussian operation for each gate, among its other instructions."""

import dataclasses
import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..circuits.instructions import Basis, Measurement
from ..circuits.limits import check_operations
from ..compilers.sites.hardware import Limits
from ..compilers.sites.layout import fill, unit_of
from ..gaussian.operation import Gaussian, trusted
from ..lattice.automorphisms import phase_space_indices
from ..lattice.code import Code
from ..support import checks
from ..support.errors import InputError
from ..support.files import write_text
from . import file as schedule_file
from . import text as schedule_text
from .contents import Contents, Parts
from .json_fields import read_json
from .numbering import compacted, held_qubits, on_used_modes
from .order import flattened
from .simulation import photons_along, prepare
from .step import ScheduleStep

_MAX_DENSE_ENTRIES = 2**28


class Schedule(Contents):
    """What `compile_circuit` returns. Qubits and modes keep the circuit's own numbers.

    `program` holds all of it, with loops kept.

    Attributes:
        code: The code on all the modes. Its logical qubits are the circuit's. It is dense, and
            so limited to 1,024 modes.
        steps: One step for each gate, in time order, with loops unrolled.
        preparations, measurements: Those of the `Circuit`.
        pauli_frame: With a software frame, the Pauli on each qubit that completes the circuit
            after the last step, such as "IXZ". Otherwise None, as also in a circuit that measures
            and goes on, where each step has its `software_pauli`.
    """

    def compact(self) -> "Schedule":
        """The schedule on its used modes alone: mode k there is `used_modes[k]` here.

        >>> schedule = gk.compile_circuit(stim.Circuit("CX 40 7"))
        >>> schedule.modes, schedule.used_modes, schedule.compact().steps[0].modes
        (41, (7, 40), (0, 1))
        """
        layout = self.layout
        if layout.modes == self.modes:
            return self
        qubits, mode = held_qubits(layout), {old: new for new, old in enumerate(layout.labels)}
        edges = self.coupling and tuple(
            (mode[low], mode[high]) for low, high in self.coupling if low in mode and high in mode
        )
        owed = self.pauli_frame
        frame = None if owed is None else {new: owed[old] for new, old in enumerate(qubits)}
        head = compacted(self.program, layout), layout.unit, len(qubits), self.compiler
        parts = Parts(*head, Limits(self.max_squeezing_db, edges), self.notices, frame)
        return schedule_of(parts, listed=not isinstance(self, _ProgramSchedule))

    def require_plain(self, purpose: str) -> None:
        if obstacle := self.circuit.obstacle:
            raise InputError(
                f"The circuit {obstacle}, so it is not one Gaussian operation, which {purpose} "
                "needs. Simulate it with `gkpjax sample`, or a ShotSampler."
            )

    def gates(self) -> Gaussian:
        """The steps as one batch of operations on all the modes, as `evolve` takes them.

        >>> schedule = gk.compile_circuit(stim.Circuit("H 0\\nCX 0 1"))
        >>> schedule.gates().symplectic.shape
        (2, 4, 4)
        """
        self.require_plain("`gates`")
        count, size = len(self.steps), 2 * self.modes
        if count * size**2 > _MAX_DENSE_ENTRIES:
            raise InputError(
                f"{count:,} dense steps on {self.modes} modes would take "
                f"{count * size**2 / 2**27:.1f} GiB. Apply the entries of `steps` one at a time."
            )
        matrices, shifts = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size))
        for step, matrix, shift in zip(self.steps, matrices, shifts, strict=True):
            where = phase_space_indices(step.modes, self.modes)
            matrix[where[:, None], where], shift[where] = step.symplectic, step.shift
        return trusted(matrices, shifts)

    def mean_photons(self, *, epsilon: ArrayLike = 0.1) -> Float[np.ndarray, " steps+1"]:
        """The photons in the used modes, at the start and after each step, without noise.

        Entries are NaN from where the envelope outgrows floats.
        """
        self.require_plain("`mean_photons`")
        used, epsilon = self.compact(), on_used_modes(epsilon, self.used_modes, self.modes)
        return photons_along(prepare(used.code, used.preparations, epsilon), used.steps)

    def summary(self, *, rows: int | None = 20) -> str:
        """The totals, and a table of the first `rows` steps. None lists them all."""
        return schedule_text.summary(self, rows)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON: what `gkpjax compile --json` prints."""
        return schedule_file.to_dict(self, listed=not isinstance(self, _ProgramSchedule))

    @classmethod
    def from_dict(cls, data: Any) -> "Schedule":
        """The schedule that `to_dict` describes, once it has been checked."""
        fields, parts = schedule_file.checked(data)
        if fields is None:
            assert parts is not None
            return _ProgramSchedule(parts)
        schedule = cls(**fields)
        if parts is not None:
            vars(schedule)["program"] = parts.program
        return schedule

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the schedule as JSON."""
        write_text(Path(path), json.dumps(self.to_dict(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Schedule":
        """Read a file from `save` or from `gkpjax compile`."""
        return cls.from_dict(read_json(Path(path)))

    def __repr__(self) -> str:
        steps = self.circuit.counts.gates
        return f"<Schedule: {steps} steps on {self.modes} modes, by {self.compiler}>"


class _ProgramSchedule(Schedule):
    """A schedule that the fields do not describe, or that is too large to list them unasked."""

    def __init__(self, parts: Parts) -> None:
        known = {
            name: getattr(parts, name) for name in ("program", "qubits", "compiler", "notices")
        }
        limits = dataclasses.asdict(parts.limits)
        vars(self).update(known | limits, unit_code=unit_of(parts.code), pauli_frame=None)

    @cached_property
    def code(self) -> Code:  # type: ignore[override]
        return fill(self.unit_code, self.qubits)

    @cached_property
    def steps(self) -> tuple[ScheduleStep, ...]:  # type: ignore[override]
        check_operations(self.circuit.counts.gates, "when `steps` lists them; `program` has loops")
        return tuple(one for one in flattened(self.program) if isinstance(one, ScheduleStep))

    @cached_property
    def preparations(self) -> tuple[Basis, ...]:  # type: ignore[override]
        return self.circuit.preparations

    @cached_property
    def measurements(self) -> tuple[Measurement, ...]:  # type: ignore[override]
        return self.circuit.measurements


def schedule_of(parts: Parts, *, listed: bool) -> Schedule:
    """The schedule that runs a program. A plain one may be `listed` in full, if it is small."""
    lazy = _ProgramSchedule(parts)
    if not listed or lazy.modes > checks.MAX_MODES:
        return lazy
    fields = {f.name: getattr(lazy, f.name) for f in dataclasses.fields(lazy) if f.name != "code"}
    if parts.frame is not None:
        fields["pauli_frame"] = "".join(parts.frame.get(q, "I") for q in range(parts.qubits))
    schedule = Schedule(code=fill(parts.code, parts.qubits), **fields)
    # Not fields, so that `dataclasses.replace` never pairs new steps with the old program.
    vars(schedule).update(program=parts.program, circuit=lazy.circuit)
    return schedule
