"""What the trajectory engine asks of a GKP correction."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..support.extensible import Extensible
from ..support.numerics import AnyArray
from ..trajectories.draws import Draws
from ..trajectories.points import Points


class Sites(NamedTuple):
    """The summands of a code that are corrected together. Smaller ones are padded with zeros.

    Attributes:
        quadratures: For each qubit, the row that reads the error along its logical X, then the one
            along its logical Z, in units of those translations. Columns are q1, p1, q2, p2...
    """

    quadratures: Float[AnyArray, "sites values 2*modes"]
    epsilon: Float[AnyArray, "sites modes"]


class LinearModel(NamedTuple):
    """(y, e, values) = transfer @ (y, e) + noise of this covariance, on each site."""

    transfer: Float[np.ndarray, "sites 4*modes+values 4*modes"]
    covariance: Float[np.ndarray, "sites 4*modes+values 4*modes+values"]


class Correction(Extensible):
    """A correction of whole sites, in no time. Name a new one in `registry.py`.

    Attributes:
        gaussian: Whether `linear_model` is exact, which lets a sampler skip the trajectories.
    """

    name: ClassVar[str]
    gaussian: ClassVar[bool] = False

    @abc.abstractmethod
    def apply(
        self, sites: Sites, points: Points, draws: Draws
    ) -> tuple[Points, Float[Array, "sites values shots"]]:
        """The corrected points, and one value for each row of `sites.quadratures`.

        A value whose nearest integer is odd flips the qubit, and must have been taken out of e.
        """

    @abc.abstractmethod
    def linear_model(self, sites: Sites) -> LinearModel:
        """The same on the host, as far as means and covariances go, for the error model."""
