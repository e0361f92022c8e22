"""Numbers that depend on the compilers and the noise. Add cases freely, but never change one."""

import functools

import jax
import numpy as np
import stim
from release.extensions import Kicks, SignFlip
from release.pins import INPUTS, plain
from release.runs import COMPILERS, DECODERS

import gkpjax as gk

_CIRCUITS = {
    "one": stim.Circuit("S 0\nS 0\nH 0\nS 0\nX 0\nSQRT_X 0\nY 0\nS_DAG 0\nM 0"),
    "two": stim.Circuit("H 0\nCX 0 1\nS 1\nCX 1 0\nZ 0\nCZ 0 1\nS 0\nCX 0 1\nM 0 1"),
    "three": INPUTS / "bases.stim",
    "bell": stim.Circuit("H 0\nCX 0 1\nS 0 0\nX 1\nM 0 1"),
}
_REAL = COMPILERS[1:]
_STEP_FIELDS = "modes", "symplectic", "shift", "envelope_squeezing", "proven_minimal"


def _compiled(circuit, compiler, **options):
    try:
        schedule = gk.compile_circuit(_CIRCUITS[circuit], compiler=compiler, seed=3, **options)
    except gk.InputError:
        return "refused"
    steps = {name: [getattr(step, name) for step in schedule.steps] for name in _STEP_FIELDS}
    return plain(steps | {"compiler": schedule.compiler, "pauli_frame": schedule.pauli_frame})


def _short_walks():
    return _compiled("two", gk.GSCompiler(gk.square(), walk_length=1))


def _predicted(circuit, **options):
    found = gk.predict_circuit(_CIRCUITS[circuit], transmissivity=0.98, seed=3, **options)
    return [plain(prediction) for prediction in found]


def _evolved(noise, frame="lab", decoders=DECODERS[:1]):
    gates = gk.compile_circuit(_CIRCUITS["one"], compiler="constant").gates()
    state = gk.grid_state(gk.square(), epsilon=0.1)
    state = gk.evolve(state, gates, noise=noise, key=jax.random.key(5))
    survivals = [gk.survival(state, decoder=decoder, frame=frame) for decoder in decoders]
    return plain({"survival": survivals, "channel": state.channel})


def _benchmarked(compiler, noise, **options):
    state = gk.grid_state(gk.square(), epsilon=0.1)
    options |= {"lengths": [3, 10], "sequences": 4, "seed": 2}
    return plain(gk.lrb_survival(state, noise, compiler=compiler, **options))


def _stepped(kind):
    code, envelope, chosen = gk.square(), gk.Gaussian(np.eye(2)), []
    for index, name in enumerate(["S", "S", "X", "H", "S", "Y"]):
        chosen.append(kind(code).step(envelope, gk.logical_gate(code, name), jax.random.key(index)))
        envelope = chosen[-1] @ envelope
    return plain(chosen)


_LIMITS = {
    "free": {},
    "capped": {"max_squeezing_db": 4.2},
    "line": {"coupling": "line", "max_squeezing_db": 7},
    "frame": {"pauli_frame": True},
}
_LOSS, _DEPHASING = gk.Loss(0.98), gk.Dephasing(0.002)
_CASES = {
    **{
        f"compile-{circuit}-{name}-{limit}": (_compiled, circuit, name, _LIMITS[limit])
        for circuit, limits in {
            "one": ("free", "frame"),
            "two": ("free", "capped"),
            "three": ("free", "capped", "line"),
        }.items()
        for limit in limits
        for name in _REAL
    },
    "compile-narrow-beam": (_compiled, "three", "lift", _LIMITS["capped"] | {"beam_width": 1}),
    "compile-idle": (_compiled, "one", "idle", {}),
    "compile-impossible": (_compiled, "two", "lift", {"max_squeezing_db": 1}),
    "compile-own": (_compiled, "two", SignFlip(), {}),
    "compile-short-walks": (_short_walks, {}),
    "predict-loss": (_predicted, "bell", {}),
    "predict-dephasing": (_predicted, "bell", {"dephasing": 0.002, "trajectories": 16}),
    "predict-per-mode": (
        _predicted,
        "bell",
        {"compilers": ["lift", SignFlip()], "pauli_frame": True, "trajectories": 16}
        | {"dephasing": [0.002, 0.0], "epsilon": [0.1, 0.15]},
    ),
    "evolve-loss": (_evolved, _LOSS, {"decoders": DECODERS}),
    "evolve-loss-tracked": (_evolved, _LOSS, {"frame": "tracked"}),
    "evolve-dephasing": (_evolved, [_LOSS, _DEPHASING], {}),
    "evolve-own": (_evolved, [gk.Dephasing(0.0), Kicks(0.03), gk.Amplification(1.01)], {}),
    **{f"survival-{name}": (_benchmarked, name, _LOSS, {}) for name in COMPILERS},
    "survival-own": (_benchmarked, SignFlip(), [Kicks(0.03), _LOSS], {}),
    "survival-dephasing": (_benchmarked, "lift", [_LOSS, _DEPHASING], {}),
    "survival-tracked-shift": (
        _benchmarked,
        "idle",
        gk.Gaussian(np.eye(2), [0.05, 0.0]),
        {"frame": "tracked"},
    ),
    **{
        f"step-{kind.name}": (_stepped, kind, {})
        for kind in (gk.ConstantCompiler, gk.RandomWalkCompiler, gk.GSCompiler, gk.LiftCompiler)
    },
}
FIGURES = {name: functools.partial(*call, **options) for name, (*call, options) in _CASES.items()}
