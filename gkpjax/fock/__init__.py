"""One- and two-mode states in Fock space, as dynamiqs arrays. This needs the `fock` extra."""

from .conversion import FockState, from_grid_state
from .simulation import SBsRun, simulate_sbs

__all__ = ["FockState", "SBsRun", "from_grid_state", "simulate_sbs"]
