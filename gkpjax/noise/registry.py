"""Noise by name: the strengths that functions, commands, studies and result files take."""

from typing import NamedTuple


class Strength(NamedTuple):
    """`channel` is built from its first strength, and takes any later ones by keyword.

    At `off` a strength does nothing. `usual` replaces it as the default of a benchmark.
    """

    channel: str
    off: float
    help: str
    usual: float | None = None


# In time order.
STRENGTHS = {
    "transmissivity": Strength(".channels:Loss", 1.0, "Energy kept per step; 1 is no loss.", 0.999),
    "dephasing": Strength(".channels:Dephasing", 0.0, "Angle variance per step, in rad^2."),
    "thermal_photons": Strength(".channels:Loss", 0.0, "Occupation of the loss bath."),
    "gain": Strength(".channels:Amplification", 1.0, "Amplification per step, after the loss."),
    "displacement_noise": Strength(
        ".channels:DisplacementNoise",
        0.0,
        "Variance of random displacements per step and quadrature, in units of 2 pi.",
    ),
}
NOISELESS = {name: strength.off for name, strength in STRENGTHS.items()}
# Stored runs list these even where they are off: in their identifiers, and among the channels,
# whose positions fix the keys of random ones. Later strengths count only where they are on.
ALWAYS_LISTED = "transmissivity", "dephasing", "thermal_photons", "gain", "displacement_noise"
