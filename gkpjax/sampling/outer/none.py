"""No outer decoding."""

import numpy as np
from jaxtyping import Bool

from .base import OuterDecoder


class NoDecoder(OuterDecoder):
    """Predicts no flip. It needs no error model, so it takes any circuit."""

    name = "none"

    def decode(
        self, detectors: Bool[np.ndarray, "shots D"], residues: None
    ) -> Bool[np.ndarray, "shots O"]:
        return np.zeros((len(detectors), self.sampler.observables), bool)
