"""The benchmarks whose result files are recorded. Add cases freely, but never change one.

Each takes the options of `run_lrb` that do not affect a sequence, such as `out` and `sequences`.
"""

import contextlib

import jax.numpy as jnp
import numpy as np
from release.extensions import Kicks, Leak, Signed, SignFlip, Strict
from release.pins import INPUTS

import gkpjax as gk
from gkpjax.cli.main import main

BEGUN, EXTENDED = 3, 6
COMPILERS = "idle", "constant", "random-walk", "gs", "lift"
DECODERS = "homodyne", "pauli", "projector", "closest-point"
CODES = "square", "rectangular", "hexagonal", "qutrit", "tesseract", "d4", "e8"


def _python(code=gk.square, **settings):
    return lambda **effort: gk.run_lrb(code(), **settings, **effort)


def _short(code=gk.square, **settings):
    """Most runs share these shapes, and so their compiled kernels."""
    usual = {"compilers": ["lift"], "lengths": [1, 4, 12], "transmissivity": 0.98}
    return _python(code, **usual | settings)


def _shell(line):
    def run(**effort):
        flags = [f"--{name}={value}" for name, value in effort.items()]
        # A file's name is recorded as a label, so it must be relative.
        with contextlib.chdir(INPUTS):
            if main([*line.split(), *flags]):
                raise gk.InputError(f"gkpjax {line} failed.")

    return run


def _objects(**effort):
    code = gk.square()
    compilers = {"short": gk.GSCompiler(code, walk_length=1), "best": gk.LiftCompiler(code)}
    return _short(compilers=compilers)(**effort)


def _all_objects(**effort):
    kinds = gk.IdleCompiler, gk.ConstantCompiler, gk.RandomWalkCompiler, gk.GSCompiler
    return _short(compilers=[kind(gk.square()) for kind in kinds])(**effort)


def _two():
    return gk.square(2)


# Powers of two multiply exactly, so the fingerprint of the product is the same on any machine.
_COMPOSED = gk.GaussianChannel(np.eye(2), np.diag([2.0**-9, 2.0**-10])) @ gk.GaussianChannel(
    [[1, 0], [2.0**-6, 1]], np.zeros((2, 2)), [2.0**-7, 0]
)
_SHIFT = gk.Gaussian(np.eye(2), [0.02, 0.0])
_STRENGTHS = {"thermal_photons": 0.1, "gain": 1.01, "displacement_noise": 0.001}

SIMULATED = {
    "compilers": _shell("lrb --lengths 1,4,12 --transmissivity 0.98"),
    "compiler-objects": _objects,
    "own-compiler": _short(compilers=[SignFlip()]),
    "dephasing": _short(compilers=COMPILERS, dephasing=0.002, seed=7),
    "per-mode": _short(_two, dephasing=[0.002, 0], transmissivity=[0.98, 1], epsilon=[0.1, 0.15]),
    "displacement-noise": _short(displacement_noise=0.002),
    "all-strengths": _short(dephasing=0.002, **_STRENGTHS),
    "lossless-dephasing": _short(dephasing=0.002, transmissivity=1.0),
    "damping-channels": _short(noise=[gk.Amplification(1.02), gk.DisplacementNoise(0.001)]),
    # A channel's key follows from its place, which depends on whether there is dephasing.
    "channels": _short(noise=[gk.Dephasing(0.0), gk.Dephasing(0.002), _COMPOSED, gk.Loss(0.99)]),
    "own-channel": _short(noise=Kicks(0.03)),
    "own-channel-dephased": _short(noise=[Kicks(0.03), gk.Dephasing(0.001)], dephasing=0.002),
    "tracked": _short(frame="tracked", dephasing=0.002, noise=_SHIFT),
    "pauli-decoder": _short(decoder="pauli"),
    "sampled-decoder": _short(decoder=gk.ProjectorDecoder(samples=64)),
    "own-decoder": _short(decoder=Strict()),
    "elementary-gates": _short(gates="elementary"),
    "two-qubit-gates": _short(_two, gates="two-qubit", compilers=["gs"]),
    "code-file": _shell(
        "lrb --code skewed.txt --compilers lift --lengths 1,4,12 --transmissivity 0.98"
    ),
    "study": _shell("sweep study.toml"),
    "automatic-lengths": _short(lengths=None),
    "float32": _short(precision="float32", dephasing=0.002),
    # Four qubits have no table, so their steps are drawn on the host, from other keys.
    "host-steps": _short(lambda: gk.square(4), lengths=[1, 3]),
}

_CHANNELS = {
    "loss": gk.Loss(0.99),
    "thermal-loss": gk.Loss(0.99, thermal_photons=0.5),
    "listed-loss": gk.Loss([0.99]),
    "integer-loss": gk.Loss(1),
    "jax-loss": gk.Loss(jnp.asarray(0.75, jnp.float32)),
    "amplification": gk.Amplification(1.01, thermal_photons=0.2),
    "displacement": gk.DisplacementNoise(0.001),
    "dephasing": gk.Dephasing(0.001),
    "no-dephasing": gk.Dephasing(0.0),
    "composed": _COMPOSED,
    "gaussian": _SHIFT,
    "own": Kicks(0.01),
    "own-array": Kicks(np.array([0.01, 0.02])),
    "subclass": Leak(0.99),
    "several": (gk.Dephasing(0.001), gk.Loss(0.99), _SHIFT),
    "empty": [],
}
_KINDS = gk.HomodyneDecoder, gk.PauliDecoder, gk.ProjectorDecoder, gk.ClosestPointDecoder

# Only the headers of these are recorded, so they cost no simulation.
NAMED = {
    "defaults": _python(),
    "command-defaults": _shell("lrb"),
    "command-flags": _shell(
        "lrb --code hexagonal --modes 2 --epsilon 0.1,0.2 --transmissivity 0.99,0.98 --gain 1.01 "
        "--dephasing 0.001 --thermal-photons 0.1 --displacement-noise 0,0.001 --compilers gs,idle "
        "--walk-length 1 --gates two-qubit --decoder pauli --frame tracked --lengths 5,1 --seed 3 "
        "--precision float32 --tolerance 1e-5"
    ),
    "study-keys": _shell("sweep every-key.toml"),
    "study-dictionary": lambda **effort: gk.run_sweep(
        {"code": [gk.square(), "hexagonal"], "compilers": ["idle"], "noise": gk.Loss(0.9)}, **effort
    ),
    **{f"code-{name}": _shell(f"lrb --code {name} --compilers idle") for name in CODES},
    "code-dimension": _shell("lrb --dimension 5 --compilers constant"),
    "code-gauge": _short(lambda: gk.Code.from_generators([[2, 0], [0, 1]], ["1/2", 0])),
    "code-deformed": _short(lambda: gk.square().deform([[1.0, 0.25], [0.0, 1.0]])),
    "code-sum": _short(lambda: gk.direct_sum(gk.square(), gk.qunaught()), compilers=["idle"]),
    **{f"compiler-{name}": _short(compilers=name) for name in COMPILERS},
    "compiler-objects": _all_objects,
    "compiler-labels": _short(compilers={"a": "gs", "b": "lift"}, lengths={"a": [3, 1]}),
    "compiler-field": _short(compilers=[Signed(-1.0)]),
    "walk-length": _short(compilers=["gs"], walk_length=3),
    "unused-walk-length": _short(walk_length=3),
    **{f"decoder-{name}": _short(decoder=name) for name in DECODERS},
    **{f"sampled-{kind.name}": _short(decoder=kind(samples=32)) for kind in _KINDS},
    "own-sampled-decoder": _short(decoder=Strict(samples=32)),
    # A decoder given by name decides for itself whether to sample, and how much.
    "sampled-by-name": _short(lambda: gk.square(3), compilers=["idle"], decoder="projector"),
    "sampled-less": _short(gk.e8, compilers=["idle"], decoder="closest-point"),
    "whole-by-object": _short(_two, compilers=["idle"], decoder=gk.ProjectorDecoder()),
    **{f"noise-{name}": _short(noise=noise) for name, noise in _CHANNELS.items()},
    **{f"only-{name}": _short(**{name: value}) for name, value in _STRENGTHS.items()},
    "integer-strengths": _short(transmissivity=1, dephasing=0, gain=1, epsilon=1),
    "equal-per-mode": _short(_two, compilers=["idle"], dephasing=[0.001, 0.001]),
    "negative-zero": _short(dephasing=-0.0),
    "largest-seed": _short(seed=2**32 - 1),
    "tolerance": _short(tolerance=1e-12),
    "float32": _short(precision="float32", noise=gk.Loss(0.99)),
    "label": _short(label="mine"),
}
