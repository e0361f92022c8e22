"""An outer decoder from its name."""

from ..sampler import ShotSampler
from .base import OuterDecoder
from .registry import OUTER_DECODERS


def outer_decoder(name: str, sampler: ShotSampler, *, workers: int | None = None) -> OuterDecoder:
    """The decoder "none", "matching" or "analog", weighted for this sampler's circuit and noise.

    Raises:
        InputError: if a detector is not deterministic, or matching cannot decode the circuit.
    """
    return OUTER_DECODERS[name](sampler, workers=workers)
