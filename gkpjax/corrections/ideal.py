"""Noiseless closest-point correction, as a bound on the others."""

from typing import ClassVar

import numpy as np

from ..decoders.rounding import Cell, closest_cell
from .base import Site
from .renewal import Renewal


class Ideal(Renewal):
    """Sees e itself, and leaves a fresh state."""

    name: ClassVar[str] = "ideal"

    def blur(self, site: Site) -> np.ndarray:
        return np.zeros((2 * site.code.modes, 2), site.epsilon.dtype)

    def cell(self, site: Site) -> Cell:
        return closest_cell(site.code, site.epsilon.dtype)
