"""What a schedule holds. These fields are its file format."""

import dataclasses

from ..circuits.instructions import Basis, Measurement
from ..compilers.sites.hardware import Edges
from ..lattice.code import Code
from .step import ScheduleStep


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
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
