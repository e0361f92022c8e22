"""A compiled circuit: one Gaussian operation for each gate."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..gaussian.operation import Gaussian, trusted
from ..lattice.automorphisms import phase_space_indices
from ..lattice.code import Code
from .circuit import Basis, Measurement
from .hardware import Edges

_MAX_DENSE_ENTRIES = 2**28


@dataclasses.dataclass(frozen=True, slots=True, eq=False)
class ScheduleStep:
    """The physical operation for one gate: x -> symplectic @ x + shift, in qqpp order on `modes`.

    Attributes:
        gate, qubits, location: The logical gate, and where it is in the source.
        squeezing_db: The strongest squeezer of the Bloch-Messiah decomposition.
        displacement: The length of `shift`.
        envelope_squeezing, envelope_trace, envelope_displacement: Tr ln^2(M M^T), Tr[M M^T] and
            |mu|^2 of the envelope after the step; None once it has outgrown floats.
        proven_minimal: Whether each entangled block of that envelope is proven to squeeze least
            among the implementations on its modes.
    """

    gate: str
    qubits: tuple[int, ...]
    location: str
    modes: tuple[int, ...]
    symplectic: Float[np.ndarray, "dim dim"] = dataclasses.field(repr=False)
    shift: Float[np.ndarray, " dim"] = dataclasses.field(repr=False)
    squeezing_db: float
    displacement: float
    envelope_squeezing: float | None
    envelope_trace: float | None
    envelope_displacement: float | None
    proven_minimal: bool


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """What `compile_circuit` returns.

    Attributes:
        code: The code on all the modes. Its logical qubits are the circuit's.
        steps: One step for each gate, in time order.
        preparations, measurements: Those of the `Circuit`.
        pauli_frame: With a software frame, the Pauli on each qubit that completes the circuit
            after the last step, such as "IXZ". Otherwise None.
    """

    code: Code
    compiler: str
    steps: tuple[ScheduleStep, ...]
    preparations: tuple[Basis, ...]
    measurements: tuple[Measurement, ...]
    pauli_frame: str | None
    max_squeezing_db: float | None
    coupling: Edges | None
    notices: tuple[str, ...]

    @property
    def modes(self) -> int:
        """The number of modes."""
        return self.code.modes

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

    def __repr__(self) -> str:
        return f"<Schedule: {len(self.steps)} steps on {self.modes} modes, by {self.compiler}>"
