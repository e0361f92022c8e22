"""A compiled circuit: one Gaussian operation for each gate."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..gaussian.operation import Gaussian, trusted
from ..lattice.automorphisms import phase_space_indices
from ..support.errors import InputError
from ..support.files import write_text
from . import file as schedule_file
from . import text as schedule_text
from .contents import Contents
from .simulation import photons_along, prepare

_MAX_DENSE_ENTRIES = 2**28


class Schedule(Contents):
    """What `compile_circuit` returns.

    Attributes:
        code: The code on all the modes. Its logical qubits are the circuit's.
        steps: One step for each gate, in time order.
        preparations, measurements: Those of the `Circuit`.
        pauli_frame: With a software frame, the Pauli on each qubit that completes the circuit
            after the last step, such as "IXZ". Otherwise None.
    """

    def gates(self) -> Gaussian:
        """The steps as one batch of operations on all the modes, as `evolve` takes them.

        >>> schedule = gk.compile_circuit(stim.Circuit("H 0\\nCX 0 1"))
        >>> schedule.gates().symplectic.shape
        (2, 4, 4)
        """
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
        """The photons in all the modes, at the start and after each step, without noise.

        Entries are NaN from where the envelope outgrows floats.
        """
        return photons_along(prepare(self.code, self.preparations, epsilon), self.steps)

    def summary(self, *, rows: int | None = 20) -> str:
        """The totals, and a table of the first `rows` steps. None lists them all."""
        return schedule_text.summary(self, rows)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON: what `gkpjax compile --json` prints."""
        return schedule_file.to_dict(self)

    @classmethod
    def from_dict(cls, data: Any) -> "Schedule":
        """The schedule that `to_dict` describes, once it has been checked."""
        return cls(**schedule_file.checked_fields(data))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the schedule as JSON."""
        write_text(Path(path), json.dumps(self.to_dict(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Schedule":
        """Read a file from `save` or from `gkpjax compile`."""
        return cls.from_dict(schedule_file.read_json(Path(path)))

    def __repr__(self) -> str:
        return f"<Schedule: {len(self.steps)} steps on {self.modes} modes, by {self.compiler}>"
