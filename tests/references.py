"""Reference values, and the objects that their cases describe."""

import json
from pathlib import Path

import numpy as np
import scipy.linalg

import gkpjax as gk

DATA = Path(__file__).parent / "data"
ALGEBRA, FOCK, LRB = (
    json.loads((DATA / f"{name}.json").read_text()) for name in ("algebra", "fock", "lrb")
)


def fock_cases(kind):
    return {case["name"]: case for case in FOCK["cases"] if case["kind"] == kind}


def as_complex(pairs):
    return np.asarray(pairs) @ np.array([1, 1j])


def mode_state(mode):
    return gk.grid_state(
        gk.Code.from_generators(mode["S"]),
        as_complex(mode["amplitudes"]),
        epsilon=mode["eps"],
        envelope=gk.Gaussian(mode["envelope_M"], mode["envelope_mu"]),
    )


def omega(modes):
    return np.kron([[0, 1], [-1, 0]], np.eye(modes))


def random_symplectic(rng, modes, scale=0.3):
    generator = rng.normal(size=(2 * modes, 2 * modes)) * scale
    return scipy.linalg.expm(omega(modes) @ (generator + generator.T) / 2)


def random_unimodular(rng, size, steps):
    matrix = np.eye(size, dtype=np.int64)[rng.permutation(size)]
    for _ in range(steps):
        i, j = rng.choice(size, 2, replace=False)
        matrix[i] += rng.choice([-2, -1, 1, 2]) * matrix[j]
    return matrix
