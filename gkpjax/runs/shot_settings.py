"""Everything that determines the shots of a circuit, checked once."""

import dataclasses
import os
from typing import Any

import numpy as np

from ..circuits.reading import read_circuit
from ..compilers.base import Compiler
from ..compilers.registry import COMPILERS
from ..compilers.sites.hardware import Limits
from ..corrections.choice import as_correction, described_options, model_remarks
from ..corrections.registry import CORRECTIONS, OPTIONS
from ..lattice.code import Code, require_code
from ..lattice.files.loading import load_code
from ..lrb.limits import MAX_SEED
from ..noise.description import listed_operations
from ..noise.named import NamedNoise, with_device_named
from ..results.identity import Description, digest
from ..sampling.outer.registry import OUTER_DECODERS
from ..sampling.plan import require_within_limits
from ..sampling.sampler import ShotSampler
from ..sampling.subject import Subject
from ..schedules.compiling import compile_circuit
from ..schedules.schedule import Schedule
from ..support import checks
from ..support.errors import InputError
from ..support.extensible import Extensible
from ..support.precision import checked_precision
from ..support.units import one_epsilon
from .description import describe_code, fingerprint, kind

DEFAULTS: dict[str, Any] = {
    "code": "square",
    "compiler": "least-noise",
    "correction": "teleport",
    **dict.fromkeys(OPTIONS),
    "correct_after": None,
    "correct_every": None,
    "outer_decoder": "none",
    "noise": None,
    "keep_noise": False,
    "max_squeezing_db": None,
    "coupling": None,
    "seed": 0,
    "precision": "float32",
}


@dataclasses.dataclass(frozen=True, eq=False)
class ShotSettings:
    """`source` names the circuit and `label` the code. `noise` follows the named strengths."""

    subject: Subject
    source: str
    label: str
    epsilon: np.ndarray
    named: NamedNoise
    code: Code
    compiler: str | Compiler
    correction: Any
    correct_after: str | None
    correct_every: int | None
    outer_decoder: str
    noise: tuple
    keep_noise: bool
    max_squeezing_db: float | None
    coupling: Any
    seed: int
    precision: str

    @property
    def compiler_name(self) -> str:
        return self.compiler if isinstance(self.compiler, str) else str(self.compiler.name)

    @property
    def strengths(self) -> dict[str, np.ndarray]:
        return self.named.strengths

    @property
    def physics(self) -> dict[str, Any]:
        return {"epsilon": self.epsilon, "noise": [self.named.noise, *self.noise]}

    def schedule(self) -> Schedule:
        return compile_circuit(
            self.subject.circuit, code=self.code, compiler=self.compiler, seed=self.seed,
            correct_after=self.correct_after, max_squeezing_db=self.max_squeezing_db,
            coupling=self.coupling, correct_every=self.correct_every, **self.physics,
        )  # fmt: skip

    def sampler(self, schedule: Schedule) -> ShotSampler:
        options = {"correction": self.correction, "dtype": self.precision}
        return ShotSampler(schedule, **self.physics | options)

    def describe(self, *, stored: bool = False) -> Description:
        """Plain JSON values. Stored identifiers are digests of these, less the remarks."""
        compiler, correction, coupling = self.compiler, self.correction, self.coupling
        models = model_remarks(correction, listed_operations(self.physics["noise"]))
        plain = "correct_after", "correct_every", "outer_decoder", "keep_noise", "max_squeezing_db"
        return {
            "source": self.source,
            "circuit": digest(self.subject.text),
            "distance": self.subject.distance,
            "error_means": self.subject.error_means,
            "model": " ".join([ShotSampler.model, *models]),
            "label": self.label,
            "code": describe_code(self.code),
            "epsilon": self.epsilon.tolist(),
            **self.named.described(),
            "noise": [fingerprint(operation, stored) for operation in self.noise],
            "compilers": {
                self.compiler_name: {
                    "kind": kind(compiler, COMPILERS, stored),
                    "walk_length": getattr(compiler, "walk_length", None),
                }
            },
            "correction": kind(correction, CORRECTIONS, stored),
            **described_options(correction),
            "coupling": coupling if isinstance(coupling, str | None) else list(map(list, coupling)),
            **{key: getattr(self, key) for key in (*plain, "seed", "precision")},
        }


def subject_of(circuit: Any, keep_noise: Any) -> Subject:
    checks.instance("keep_noise", keep_noise, bool, "True")
    return Subject.of(read_circuit(circuit, keep_noise=keep_noise))


def shot_settings(
    circuit: Any, *, source: str | None = None, label: str | None = None, **options: Any
) -> ShotSettings:
    """`options` are those in `DEFAULTS`, a spelling of epsilon, and named strengths."""
    if checks.is_traced(options):
        raise InputError("sample_circuit runs on the host. Under jit or vmap, use ShotSampler.")
    epsilon = checks.positive_epsilon(one_epsilon(options))
    order = options.pop("order", None)
    values = {key: options.pop(key, default) for key, default in DEFAULTS.items()}
    code, (options, noise) = values["code"], with_device_named(options, values["noise"])
    # The schedule checks lists against the modes.
    stated = NamedNoise.checked(options, None)
    named = isinstance(code, str | os.PathLike)
    values["code"] = load_code(code, order=order) if named else code
    require_code(values["code"])
    values["noise"] = listed_operations(noise)
    values["seed"] = checks.integer("seed", values["seed"], 0, MAX_SEED)
    values["precision"] = checked_precision(values["precision"])
    if not isinstance(values["compiler"], Extensible):
        COMPILERS[values["compiler"]]
    own = {key: values.pop(key) for key in OPTIONS}
    values["correction"] = as_correction(values["correction"], **own)
    if values["correction"] is None:
        raise InputError(
            "A correction acts only where the circuit, correct_after or correct_every puts one. "
            "For none, leave all of them out."
        )
    OUTER_DECODERS[values["outer_decoder"]]
    # "line" and "ring" depend on the number of modes, and are left to the schedule.
    shape = values["coupling"] if isinstance(values["coupling"], str) else None
    limits = Limits.checked(
        values["max_squeezing_db"], None if shape else values["coupling"], 2**31, ()
    )
    values |= {"max_squeezing_db": limits.max_squeezing_db, "coupling": shape or limits.coupling}
    # TOML has no None.
    values["correct_after"] = None if values["correct_after"] == "none" else values["correct_after"]
    subject = circuit if isinstance(circuit, Subject) else subject_of(circuit, values["keep_noise"])
    # Compiling takes a while, and can only add to these.
    counts = subject.circuit.counts
    require_within_limits(counts.instructions, counts.records + counts.detectors)
    if values["outer_decoder"] != "none" and not subject.circuit.counts.observables:
        raise InputError(
            "The circuit has no observable, so there is nothing for an outer decoder to predict. "
            "Add OBSERVABLE_INCLUDE lines, or leave the decoder out."
        )
    if source is None:
        is_path = isinstance(circuit, str | os.PathLike)
        source = str(circuit) if is_path else f"#{digest(subject.text)[:6]}"
    label = (
        (str(code) if named else f"#{digest(repr(code.presentation))[:6]}")
        if label is None
        else label
    )
    widths = checks.host_strength("epsilon", epsilon, epsilon.size)
    return ShotSettings(subject, source, label, widths, stated, **values)
