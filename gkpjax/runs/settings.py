"""Everything that determines the result of a benchmarking run, checked once."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..clifford.steps import listed_gates
from ..compilers.base import Compiler
from ..compilers.registry import as_compiler, require_name
from ..decoders.base import Decoder
from ..decoders.readout import as_decoder, is_tracked
from ..lattice.code import Code, require_code
from ..lrb.reading import affordable_decoder
from ..noise.channels import (
    Amplification,
    Dephasing,
    DisplacementNoise,
    Loss,
    Operation,
    as_operations,
    notice_heavy_loss,
)
from ..states.preparation import grid_state
from ..states.state import GridState
from ..support import checks
from ..support.errors import InputError, unknown_name
from ..support.files import checked_path

MAX_MODES = 12
MAX_LENGTH = 10_000_000
MAX_LENGTHS = 1000
MAX_SEQUENCES = 2**31 - 1
_SEQUENCES, _SEQUENCES_WITH_TARGET = 256, 1_000_000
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


def draining_length(transmissivity: Any, gain: Any) -> float:
    """The steps in which every mode that loses energy is down to 1/e^2 of it."""
    rates = np.atleast_1d(-np.log(np.multiply(transmissivity, gain)))
    return float(2 / rates[rates > 0].min()) if (rates > 0).any() else np.inf


def require_size(code: Code) -> None:
    if require_code(code).modes > MAX_MODES:
        raise InputError(f"Benchmarking is limited to {MAX_MODES} modes; got {code.modes}.")


def checked_lengths(lengths: Any, *, sort: bool = True) -> tuple[int, ...]:
    listed = isinstance(lengths, list | tuple | range | set) or getattr(lengths, "ndim", 0) == 1
    if not listed or not 0 < len(lengths) <= MAX_LENGTHS:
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
    """`noise` holds channels beyond the named strengths. None in `lengths` means automatic."""

    code: Code
    label: str
    given_compilers: dict[str, str | Compiler]
    walk_length: int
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

    @functools.cached_property
    def compilers(self) -> dict[str, Compiler]:
        """Built on first use, so that bad input is refused before any table is."""
        return {
            name: as_compiler(one, self.code, walk_length=self.walk_length)
            for name, one in self.given_compilers.items()
        }

    @functools.cached_property
    def state(self) -> GridState:
        return grid_state(self.code, epsilon=self.epsilon)

    @property
    def chosen_decoder(self) -> Decoder:
        return affordable_decoder(self.decoder, self.state, float(self.epsilon.min()))

    @property
    def operations(self) -> tuple[Operation, ...]:
        return *standard_noise(**{name: getattr(self, name) for name in NOISELESS}), *self.noise


def standard_noise(
    *, transmissivity: Any, dephasing: Any, thermal_photons: Any, gain: Any, displacement_noise: Any
) -> tuple[Loss, Dephasing, Amplification, DisplacementNoise]:
    """The channels that the named strengths stand for, in time order."""
    loss = Loss(transmissivity, thermal_photons=thermal_photons)
    return loss, Dephasing(dephasing), Amplification(gain), DisplacementNoise(displacement_noise)


@dataclasses.dataclass(frozen=True)
class Effort:
    """How far and by what means to run. None of it changes a sequence. `memory` is in bytes."""

    sequences: int
    target_stderr: float | None
    out: Path | None
    memory: float | None
    progress: bool


def checked_effort(
    sequences: Any, target_stderr: Any, out: Any, memory: Any, progress: bool
) -> Effort:
    if sequences is None:
        sequences = _SEQUENCES if target_stderr is None else _SEQUENCES_WITH_TARGET
    return Effort(
        checks.integer("sequences", sequences, 1, MAX_SEQUENCES),
        None if target_stderr is None else _positive("target_stderr", target_stderr),
        None if out is None else checked_path("out", out),
        None if memory is None else 1e9 * _positive("memory (in GB)", memory),
        progress,
    )


def _positive(name: str, value: Any) -> float:
    number = checks.finite_array(name, value)
    if number.ndim or isinstance(value, bool) or number <= 0:
        raise InputError(f"{name} must be one positive number; got {value!r:.80}.")
    return float(number)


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
    label: str = "",
) -> Settings:
    require_size(code)
    if checks.is_traced(code, epsilon, transmissivity, dephasing, noise, seed):
        raise InputError("run_lrb runs on the host. Under jit, vmap or grad, use lrb_survival.")
    given = epsilon, transmissivity, dephasing, thermal_photons, gain, displacement_noise
    for name, value in zip(STRENGTHS, given, strict=True):
        if any(isinstance(entry, bool) for entry in jax.tree.leaves(value)):
            raise InputError(f"{name} must be a number; got {value!r:.80}.")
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
        values = np.asarray(value, dtype=float).ravel() + 0.0
        strengths[name] = np.asarray(values if np.ptp(values) else values[0])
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
    listed_gates(code.lattice, str(gates))
    notice_heavy_loss(strengths["transmissivity"])
    return Settings(
        code=code,
        label=str(label),
        given_compilers=named,
        walk_length=walk_length,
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
    if isinstance(compilers, str) or not isinstance(compilers, Iterable):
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
