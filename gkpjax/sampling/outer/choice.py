"""An outer decoder from its name."""

from ..sampler import ShotSampler
from .base import OuterDecoder
from .registry import OUTER_DECODERS


def outer_decoder(name: str, sampler: ShotSampler, *, workers: int | None = None) -> OuterDecoder:
    """The decoder "none", "matching" or "analog", weighted for this sampler's circuit and noise.

    Args:
        name: That of the decoder.
        sampler: A `ShotSampler`.
        workers: The most processes; one for each core by default.

    Raises:
        InputError: if a detector is not deterministic, or matching cannot decode the circuit.
    """
    return OUTER_DECODERS[name](sampler, workers=workers)
