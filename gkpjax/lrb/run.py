"""Logical randomized benchmarking from the host: chunks, progress and results."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike
from tqdm.auto import tqdm

from .. import checks
from ..compilers.base import Compiler
from ..compilers.lift import Lift
from ..compilers.registry import COMPILERS
from ..decoders.base import Decoder
from ..errors import Notice
from ..gaussian.channels import Noise
from ..lattice.code import Code
from .engine import Engine, stack_columns
from .lengths import automatic_lengths
from .results import LRBResult, Tally
from .settings import MAX_SEQUENCES, STRENGTHS, checked_settings

_CHUNK = 256


def run_lrb(
    code: Code,
    *,
    compilers: Sequence[str | Compiler] | Mapping[str, str | Compiler] = tuple(COMPILERS),
    epsilon: ArrayLike = 0.1,
    transmissivity: ArrayLike = 0.999,
    dephasing: ArrayLike = 0.0,
    thermal_photons: ArrayLike = 0.0,
    gain: ArrayLike = 1.0,
    displacement_noise: ArrayLike = 0.0,
    noise: Noise = None,
    gates: str = "clifford",
    decoder: str | Decoder = "homodyne",
    frame: str = "lab",
    lengths: Sequence[int] | Mapping[str, Sequence[int]] | None = None,
    sequences: int = 256,
    seed: int = 0,
    walk_length: int = 2,
    precision: str | None = None,
    tolerance: float = 1e-8,
    progress: bool = False,
) -> LRBResult:
    """Benchmark compilers on the same random sequences, and fit their lifetimes.

    A sequence of length x is x - 1 random steps from `gates` ("clifford", "elementary" or
    "two-qubit") and one step that inverts them. Loss, dephasing and then any further `noise` follow
    every step. `lengths` are chosen for each compiler unless they are given. `precision` is
    "float64", whatever JAX's own setting, or "float32", which is the default on a TPU.

    >>> result = gk.run_lrb(gk.square(), compilers=["lift"], sequences=32)
    >>> round(result["lift"].crossing.value, -2)
    700.0
    """
    sequences = checks.integer("sequences", sequences, 1, MAX_SEQUENCES)
    settings = checked_settings(
        code, compilers=compilers, lengths=lengths, epsilon=epsilon, transmissivity=transmissivity,
        dephasing=dephasing, noise=noise, gates=gates, decoder=decoder, frame=frame, seed=seed,
        walk_length=walk_length, precision=precision, tolerance=tolerance,
        thermal_photons=thermal_photons, gain=gain, displacement_noise=displacement_noise,
    )  # fmt: skip
    chunk = min(_CHUNK, max(32, 1 << (sequences - 1).bit_length()))
    curves, total = [], sequences * len(settings.compilers)
    with (
        jax.enable_x64(settings.precision == "float64"),
        tqdm(total=total, unit=" sequences", disable=not progress, leave=False) as bar,
    ):
        engine = Engine(settings)
        for name, given in settings.lengths.items():
            bar.set_description(name)
            chosen = given or automatic_lengths(engine, name, chunk)
            tally = Tally(chosen)
            for start in range(0, sequences, chunk):
                indices, count = start + np.arange(chunk), min(chunk, sequences - start)
                samples = stack_columns(engine.columns(name, indices, chosen))
                tally.add(indices[:count], type(samples)(*(part[:count] for part in samples)))
                bar.update(count)
            curves.append(tally.curve(name, 1 / code.dimension))
    result = LRBResult(describe(engine), tuple(curves))
    notice_flagged(result)
    return result


def describe(engine: Engine) -> dict[str, Any]:
    settings, decoder = engine.settings, engine.reader.decoder
    lifts = [one for one in settings.compilers.values() if isinstance(one, Lift)]
    plain = "gates", "frame", "seed", "precision", "tolerance"
    return {
        "modes": settings.code.modes,
        "divisors": list(settings.code.divisors),
        "dimension": settings.code.dimension,
        **{key: getattr(settings, key).tolist() for key in STRENGTHS},
        "decoder": decoder.name,
        "decoder_samples": decoder.samples,
        **{key: getattr(settings, key) for key in plain},
        "lift_proven_minimal": lifts[0].proven_minimal if lifts else None,
    }


def notice_flagged(result: LRBResult) -> None:
    for curve in result:
        if curve.flagged.any():
            warnings.warn(
                f"{curve.compiler}: from length {curve.lengths[curve.flagged > 0][0]}, up to "
                f"{curve.flagged.max()} of {curve.sequences} sequences are flagged: too distorted "
                f"to read in {result.settings['precision']}, or their sum is too long. Those that "
                f"cannot be read count as 1/{result.settings['dimension']}.",
                Notice,
                stacklevel=3,
            )
