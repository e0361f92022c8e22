"""Plain NumPy versions of what the library computes, written from the definitions."""

import functools
import itertools
from fractions import Fraction

import jax
import numpy as np
import scipy.linalg
from references import ALGEBRA, omega, random_symplectic, random_unimodular

import gkpjax as gk
from gkpjax.lattice.code import with_transform


def listed_code(name, gauge=None):
    entry = ALGEBRA["codes"][name]
    return with_transform(np.array(entry["S"]), entry["R"], gauge)


def numbers(fractions):
    return np.array([float(Fraction(entry)) for entry in fractions])


def off_integer(values):
    return np.abs(values - np.round(values)).max(initial=0)


def scrambled_code(rng, dims, steps=6, scale=0.2):
    """A code with these divisors, in a random shape, basis and gauge."""
    size = 2 * len(dims)
    basis = np.diag(np.sqrt([*dims, *dims])) @ random_symplectic(rng, len(dims), scale).T
    return gk.Code.from_generators(random_unimodular(rng, size, steps) @ basis, rng.random(size))


def random_density(rng, dimension, rank=2):
    root = rng.normal(size=(dimension, rank, 2)) @ np.array([1, 1j])
    return root @ root.conj().T / np.sum(np.abs(root) ** 2)


def box(reach, size):
    return np.indices([2 * reach + 1] * size).reshape(size, -1).T - reach


def weyl(dims, powers):
    """The matrix of X^powers[:n] Z^powers[n:]."""
    factors = [
        np.roll(np.eye(d), a, axis=0) * np.exp(2j * np.pi * b * np.arange(d) / d)
        for d, a, b in zip(dims, powers[: len(dims)], powers[len(dims) :], strict=True)
    ]
    return functools.reduce(np.kron, factors, np.eye(1))


def pair_dimensions(code):
    basis, n = np.asarray(code.canonical_generators), code.modes
    return np.rint(np.diag(basis @ omega(n) @ basis.T, n)).astype(int)


def product_phase(vectors, phases, powers):
    """The phase, in turns, of the product of the (exp(2 pi i phases[k]) T(vectors[k]))^powers[k].

    It is relative to one translation, by T(v) T(w) = exp(-i pi v Omega w) T(v + w).
    """
    q, p = np.split(vectors, 2, axis=1)
    crossing = np.triu(q @ p.T - p @ q.T)
    return powers @ phases - np.sum(powers @ crossing * powers, axis=-1) / 2


def pauli_phase(code, powers):
    """X^a Z^b = pauli_phase T(powers @ dual_generators)."""
    phases = code.canonical_gauge / np.tile(pair_dimensions(code), 2)
    return np.exp(2j * np.pi * product_phase(np.asarray(code.dual_generators), phases, powers))


class State:
    """A grid state whose characteristic function is a sum over a generous box."""

    def __init__(self, code, density, epsilon, shape=None, centre=None, reach=None):
        n = code.modes
        self.code, self.density = code, np.asarray(density)
        self.epsilon = np.broadcast_to(epsilon, n)
        self.shape = np.eye(2 * n) if shape is None else shape
        self.centre = np.zeros(2 * n) if centre is None else centre
        self.offsets = box(reach or {1: 30, 2: 6}[n], 2 * n)
        dims = pair_dimensions(code)
        self.d = np.tile(dims, 2)
        means = [np.trace(self.density @ weyl(dims, p)) for p in np.ndindex(*self.d)]
        self.paulis, self.form = np.reshape(means, self.d), omega(n)
        self.norm = self._unnormalised(np.zeros(2 * n))
        self.steps = []

    def prepared(self):
        envelope = gk.Gaussian(self.shape, self.centre)
        return gk.grid_state(self.code, self.density, self.epsilon, envelope=envelope)

    def general(self):
        return general_state(self.code, self.density + 0j, self.epsilon, self.shape, self.centre)

    def _unnormalised(self, point):
        dual, form = self.code.dual_generators, self.form
        widths, undo = np.tile(self.epsilon, 2), np.linalg.inv(self.shape)
        v = undo @ point
        middle = np.linalg.solve(dual.T, self.shape @ (v / np.cosh(widths)))
        powers = self.offsets + np.rint(middle).astype(int)
        u = powers @ dual @ undo.T
        exponent = (v**2 + u**2) @ (1 / np.tanh(widths)) - 2 * u @ (v / np.sinh(widths))
        tilt = np.exp(2j * np.pi * (powers @ dual - point) @ form @ self.centre)
        phases = product_phase(dual, self.code.canonical_gauge / self.d, powers)
        ideal = self.paulis[tuple((powers % self.d).T)] * np.exp(-2j * np.pi * phases)
        return np.sum(ideal * tilt * np.exp(-np.pi / 2 * exponent))

    def then(self, matrix, noise=None, shift=None):
        """Follow by mean -> matrix @ mean + shift, with this added covariance."""
        self.steps.append((matrix, 0 * matrix if noise is None else noise, shift))
        return self

    def characteristic(self, points):
        form, values = omega(self.code.modes), []
        for point in points:
            frequency, factor = form.T @ point, 1
            for matrix, noise, shift in reversed(self.steps):
                factor *= np.exp(-2 * np.pi**2 * frequency @ noise @ frequency)
                factor *= 1 if shift is None else np.exp(-2j * np.pi * frequency @ shift)
                frequency = matrix.T @ frequency
            values.append(factor * self._unnormalised(form @ frequency) / self.norm)
        return np.array(values)


def clifford_unitary(dims, action):
    """A unitary that maps the Paulis as a LogicalAction says."""
    images = [
        np.exp(2j * np.pi * float(phase)) * weyl(dims, powers)
        for powers, phase in zip(np.transpose(action.matrix), action.phases, strict=True)
    ]
    xs, zs = images[: len(dims)], images[len(dims) :]
    zero = scipy.linalg.null_space(np.vstack([z - np.eye(len(z)) for z in zs]), rcond=1e-9)
    return np.hstack(
        [
            functools.reduce(np.matmul, map(np.linalg.matrix_power, xs, label)) @ zero
            for label in np.ndindex(*dims)
        ]
    )


def nearest_powers(code, displacements, reach=1):
    """Dual coordinates of the Pauli nearest to each displacement, by repeated local search."""
    dual = np.asarray(code.dual_generators)
    moves = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(dual))))
    lengths = np.sum((moves @ dual) ** 2, axis=1)
    keep = np.argsort(lengths)[:400]
    moves, lengths = moves[keep], lengths[keep]
    found = np.rint(displacements @ np.linalg.inv(dual)).astype(int)
    while True:
        best = np.argmin(lengths - 2 * (displacements - found @ dual) @ (moves @ dual).T, axis=1)
        if not best.any():
            return found
        found = found + moves[best]


@jax.jit
def general_state(code, density, epsilon, shape, centre):
    """Traced inputs give all states of a code one structure, so that tests share their kernels."""
    return gk.grid_state(code, density, epsilon, envelope=gk.Gaussian(shape, centre))
