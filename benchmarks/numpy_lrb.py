"""The closed form of a `lift` LRB batch on square qubits, in vectorised NumPy.

It uses the package's own tables and formulas, so only the array library differs.
"""

import jax
import numpy as np

from gkpjax.lattice.action import LatticeGate, base_phases, phases, shortest, with_phases
from gkpjax.lifts.table import lift_table
from gkpjax.support.draws import sequence_key, step_keys
from gkpjax.support.numerics import random_words, symplectic_inverse, times_omega


def package_words(sequences, length, seed=0):
    """The random words that the package draws, as [length, 3, sequences], for equal results."""

    def words(time, index):
        gate, signs, _ = step_keys(sequence_key(seed, index), time)
        return jax.numpy.append(random_words(gate), random_words(signs)[0])

    over_sequences = jax.vmap(words, (None, 0), 1)
    drawn = jax.vmap(over_sequences, (0, None))(np.arange(length), np.arange(sequences))
    return np.asarray(drawn).astype(np.int64)


def envelopes(code, words, by_products):
    """The (M, mu) of every sequence after each step. The last step inverts the others."""
    lattice, axes = code.lattice, np.arange(2 * code.modes)
    table = lift_table(lattice)
    rotations, product = len(table.rotations), LatticeGate.identity(lattice)
    cosets = table.cosets

    def member(number):
        return table.rotations[number % rotations] @ cosets[number // rotations]

    for time, (first, second, signs) in enumerate(words):
        if time == len(words) - 1:
            product = LatticeGate(np.eye(len(axes)) + 0 * product.matrix, 0 * product.shift)
        else:
            matrix = member(first % len(cosets) * rotations + second % rotations)
            pauli = ((second // rotations)[:, None] >> axes & 1) / 2
            if by_products:
                product = LatticeGate(matrix, pauli)
            else:
                moved = with_phases(matrix, base_phases(matrix, lattice) + pauli, lattice) @ product
                lifted = member(table.number(moved.matrix))
                product = with_phases(lifted, phases(moved, lattice), lattice)
        nudge = 1.0 - 2 * (signs[:, None] >> axes & 1)
        yield product.matrix, 2**0.5 * shortest(product.shift, lattice, nudge)


def survival(code, words, epsilon, transmissivity, by_products=False):
    covariance = drift = 0
    root = transmissivity**0.5
    for matrix, shift in envelopes(code, words, by_products):
        undo = symplectic_inverse(matrix)
        covariance = transmissivity * covariance + undo @ undo.swapaxes(1, 2)
        drift = root * drift + (root - 1) * np.einsum("sij,sj->si", undo, shift)
    covariance = covariance * (1 - transmissivity) / (4 * np.pi)
    return homodyne(code.modes, root ** len(words), covariance, drift, epsilon)


def homodyne(modes, gain, covariance, drift, epsilon, tolerance=1e-10):
    """The all-zero probability after x -> gain x + drift, with added `covariance`."""
    reach = int(np.sqrt(-np.log(tolerance) / (np.pi / 4 * np.tanh(epsilon))))
    axis = np.array([k for k in range(-reach, reach + 1) if k % 2 or not k])
    a, b = np.meshgrid(np.arange(-2, 3), np.arange(-reach - 4, reach + 5))
    grid = np.stack([a.ravel() * 2**0.5, b.ravel() / 2**0.5])
    p = gain * np.append(axis, 0) / 2**0.5
    squares = grid[0] ** 2 + (grid[1] - p[:, None] / np.cosh(epsilon)) ** 2
    exponent = squares / np.tanh(epsilon) + p[:, None] ** 2 * np.tanh(epsilon)
    chi = np.exp(-np.pi / 2 * exponent) @ (1 - 2 * (a * b % 2)).ravel()
    one_mode = np.sinc(axis / 2) / 2 * chi[:-1] / chi[-1]
    index = np.indices([len(axis)] * modes).reshape(modes, -1).T
    # Terms at k and -k are conjugate, so half of them suffice.
    index = index[len(index) // 2 :]
    weights = one_mode[index].prod(1) * np.where(np.arange(len(index)), 2, 1)
    frequencies = times_omega(np.hstack([0 * index, axis[index] / 2**0.5]))[:, :modes]
    pairs = (frequencies[:, :, None] * frequencies[:, None, :]).reshape(len(index), -1)
    decay = covariance[:, :modes, :modes].reshape(len(drift), -1) @ pairs.T
    phase = drift[:, :modes] @ frequencies.T
    return (np.exp(-2 * np.pi**2 * decay) * np.cos(2 * np.pi * phase)) @ weights
