"""Decoders and frames by name."""

from typing import Any

from ..support.registry import Registry

DECODERS: Registry[Any] = Registry(
    "decoder",
    __package__,
    {
        "homodyne": ".quadrature:HomodyneDecoder",
        "pauli": ".quadrature:PauliDecoder",
        "projector": ".syndrome:ProjectorDecoder",
        "closest-point": ".syndrome:ClosestPointDecoder",
    },
)
FRAMES = {"lab": "as the state is", "tracked": "with known drift and squeezing undone"}
