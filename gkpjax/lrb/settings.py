"""Everything that determines the result of a benchmarking run, checked once."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .. import checks
from ..clifford.steps import listed_gates
from ..compilers.base import Compiler
from ..compilers.registry import as_compiler, require_name
from ..decoders.base import Decoder
from ..decoders.readout import as_decoder, is_tracked
from ..errors import InputError, unknown_name
from ..gaussian.channels import (
    Amplification,
    Dephasing,
    DisplacementNoise,
    Loss,
    Operation,
    as_operations,
    notice_heavy_loss,
)
from ..lattice.code import Code, require_code

MAX_MODES = 12
MAX_LENGTH = 10_000_000
MAX_LENGTHS = 1000
MAX_SEQUENCES = 2**31 - 1
MAX_SEED = 2**32 - 1
MIN_EPSILON, MAX_EPSILON = 1e-3, 10
PRECISIONS = ("float64", "float32")
# Each noise strength, with the value at which it does nothing.
NOISELESS = {
    "transmissivity": 1.0,
    "dephasing": 0.0,
    "thermal_photons": 0.0,
    "gain": 1.0,
    "displacement_noise": 0.0,
}
STRENGTHS = ("epsilon", *NOISELESS)


def require_size(code: Code) -> None:
    if require_code(code).modes > MAX_MODES:
        raise InputError(f"Benchmarking is limited to {MAX_MODES} modes; got {code.modes}.")


def checked_lengths(lengths: Any, *, sort: bool = True) -> tuple[int, ...]:
    if (
        isinstance(lengths, str)
        or not hasattr(lengths, "__len__")
        or not 0 < len(lengths) <= MAX_LENGTHS
    ):
        raise InputError(
            f"lengths must list from 1 to {MAX_LENGTHS} integers, such as [1, 20, 50]."
        )
    if checks.is_traced(lengths):
        raise InputError("lengths set the shape of the result, so they must be Python integers.")
    given = tuple(checks.integer("Each length", length, 1, MAX_LENGTH) for length in lengths)
    ordered = tuple(sorted(set(given)))
    if not sort and given != ordered:
        raise InputError(f"lengths must increase; got {list(given)}.")
    return ordered


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """`noise` holds the channels beyond loss and dephasing. None in `lengths` means automatic."""

    code: Code
    compilers: dict[str, Compiler]
    lengths: dict[str, tuple[int, ...] | None]
    epsilon: np.ndarray
    transmissivity: np.ndarray
    dephasing: np.ndarray
    thermal_photons: np.ndarray
    gain: np.ndarray
    displacement_noise: np.ndarray
    noise: tuple[Operation, ...]
    gates: str
    decoder: str | Decoder
    frame: str
    seed: int
    precision: str
    tolerance: float

    @property
    def operations(self) -> tuple[Operation, ...]:
        loss = Loss(self.transmissivity, thermal_photons=self.thermal_photons)
        added = Amplification(self.gain), DisplacementNoise(self.displacement_noise)
        return loss, Dephasing(self.dephasing), *added, *self.noise


def checked_settings(
    code: Code,
    *,
    compilers: Any,
    lengths: Any,
    epsilon: Any,
    transmissivity: Any,
    dephasing: Any,
    thermal_photons: Any = 0.0,
    gain: Any = 1.0,
    displacement_noise: Any = 0.0,
    noise: Any,
    gates: str,
    decoder: str | Decoder,
    frame: str,
    seed: int,
    walk_length: int,
    precision: str | None,
    tolerance: float,
) -> Settings:
    """Quick checks come first, so that bad input is refused before any table is built."""
    require_size(code)
    if checks.is_traced(code, epsilon, transmissivity, dephasing, noise, seed):
        raise InputError("run_lrb runs on the host. Under jit, vmap or grad, use lrb_survival.")
    strengths = {
        "epsilon": checks.positive_epsilon(epsilon),
        "transmissivity": Loss(transmissivity).transmissivity,
        "dephasing": Dephasing(dephasing).variance,
        "thermal_photons": Loss(1, thermal_photons=thermal_photons).thermal_photons,
        "gain": Amplification(gain).gain,
        "displacement_noise": DisplacementNoise(displacement_noise).variance,
    }
    for name, value in strengths.items():
        checks.per_mode(name, value, code.modes)
        strengths[name] = np.asarray(value, dtype=float).squeeze()
    if not MIN_EPSILON <= strengths["epsilon"].min() <= strengths["epsilon"].max() <= MAX_EPSILON:
        raise InputError(
            f"epsilon must be from {MIN_EPSILON} to {MAX_EPSILON} in a benchmark; got {epsilon}."
        )
    as_decoder(decoder), is_tracked(frame)
    if precision is None:
        precision = "float32" if jax.default_backend() == "tpu" else "float64"
    if precision not in PRECISIONS:
        raise unknown_name("precision", precision, PRECISIONS)
    allowed = checks.finite_array("tolerance", tolerance)
    if allowed.ndim or not 1e-15 <= allowed <= 1e-2:
        raise InputError(f"tolerance must be one number from 1e-15 to 0.01; got {tolerance}.")
    named = _by_name(compilers)
    each = _lengths_by_name(lengths, named)
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    walk_length = checks.integer("walk_length", walk_length, 0, 32)
    extra = as_operations(noise, code.modes)
    listed_gates(code._lattice, gates)
    notice_heavy_loss(strengths["transmissivity"])
    return Settings(
        code=code,
        compilers={
            name: as_compiler(one, code, walk_length=walk_length) for name, one in named.items()
        },
        lengths=each,
        noise=extra,
        gates=gates,
        decoder=decoder,
        frame=frame,
        seed=seed,
        precision=precision,
        tolerance=float(allowed),
        **strengths,
    )


def _by_name(compilers: Any) -> dict[str, Any]:
    if isinstance(compilers, str | Compiler):
        compilers = [compilers]
    labels = list(compilers) if isinstance(compilers, Mapping) else None
    given = list(compilers.values() if labels is not None else compilers)
    for one in given:
        if not isinstance(one, Compiler):
            require_name(one)
    names = [str(label) for label in labels or [getattr(one, "name", one) for one in given]]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"Give at least one compiler, and each once; got {names}. To compare two of one kind, "
            "pass a dictionary from labels to compilers."
        )
    return dict(zip(names, given, strict=True))


def _lengths_by_name(lengths: Any, named: dict[str, Any]) -> dict[str, tuple[int, ...] | None]:
    each = lengths if isinstance(lengths, Mapping) else dict.fromkeys(named, lengths)
    for name in each:
        if name not in named:
            raise unknown_name("compiler in lengths", name, named)
    return {name: None if each.get(name) is None else checked_lengths(each[name]) for name in named}
