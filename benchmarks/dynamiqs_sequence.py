"""One lossy one-mode sequence in Fock space, with dynamiqs."""

import functools
import math

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from timing import best_seconds

CUTOFF, LOST_PHOTONS = 420, 12


def wavefunctions(positions):
    """Hermite functions, one row for each photon number."""
    rows = [np.zeros_like(positions), np.exp(-(positions**2) / 2) / np.pi**0.25]
    for n in range(1, CUTOFF):
        rows.append(np.sqrt(2 / n) * positions * rows[-1] - np.sqrt((n - 1) / n) * rows[-2])
    return np.array(rows[1:])


def unitary(matrix):
    """U_M as a rotation, a squeezer and a rotation."""
    left, stretch, right = scipy.linalg.svd(matrix)
    if np.linalg.det(left) < 0:
        left, right = left * [1, -1], right * [[1], [-1]]
    turns = [np.exp(1j * np.arctan2(r[1, 0], r[0, 0]) * np.arange(CUTOFF)) for r in (left, right)]
    return turns[0][:, None] * squeezer(round(-np.log(stretch[0]), 13)) * turns[1]


squeezer = functools.cache(lambda r: dq.squeeze(CUTOFF, r).to_numpy())
displacer = functools.cache(lambda alpha: dq.displace(CUTOFF, alpha).to_numpy())


def zero_bins():
    """The projector on the positions that round to an even multiple of sqrt(pi)."""
    nodes, weights = np.polynomial.legendre.leggauss(96)
    positions = np.sqrt(np.pi) * (2 * np.arange(-12, 13)[:, None] + nodes / 2)
    waves = wavefunctions(positions.ravel())
    return waves * np.tile(weights, 25) * np.sqrt(np.pi) / 2 @ waves.T


def run(gates, epsilon, transmissivity):
    """The warm time of applying the gates and the loss, without building them, and the survival."""
    n = np.arange(CUTOFF)
    ket = np.exp(-epsilon * n) * wavefunctions(2 * np.sqrt(np.pi) * np.arange(-12, 13)).sum(1)
    initial = dq.asqarray(ket[:, None] + 0j).unit().todm()
    amplitudes = (gates.shift @ [1, 1j] * math.sqrt(math.pi)).round(13)
    unitaries = jnp.array(
        [displacer(a) @ unitary(m) for a, m in zip(amplitudes, gates.symplectic, strict=True)]
    )
    kraus = [
        np.sqrt(scipy.special.binom(n, k) * transmissivity ** (n - k) * (1 - transmissivity) ** k)[
            k:
        ]
        for k in range(LOST_PHOTONS)
    ]

    def step(density, matrix):
        gate = dq.asqarray(matrix)
        turned = (gate @ density @ gate.dag()).to_jax()
        terms = (jnp.pad(jnp.outer(w, w) * turned[k:, k:], (0, k)) for k, w in enumerate(kraus))
        return dq.asqarray(sum(terms)), None

    evolve = jax.jit(lambda matrices: jax.lax.scan(step, initial, matrices)[0].to_jax())
    survival = np.sum(zero_bins() * np.asarray(evolve(unitaries))).real
    return best_seconds(lambda: evolve(unitaries).block_until_ready(), 1), survival
