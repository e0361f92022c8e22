"""A schedule's input state, and what its steps and the noise do to it.

Steps touch few modes, so they are applied to a few rows on the host, never as dense matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike, Float, Int

from ..circuits.instructions import Basis
from ..lattice.automorphisms import phase_space_indices
from ..lattice.code import Code
from ..lattice.lattice import Lattice
from ..noise.channels import Loss
from ..states.characteristic import state_moments
from ..states.preparation import grid_state
from ..states.state import GridState
from .step import ScheduleStep


def pauli(lattice: Lattice, qubit: int, basis: Basis) -> tuple[Int[np.ndarray, " 2"], float]:
    """(a, b) and a phase in turns, such that the Pauli is exp(2 pi i phase) T(a X + b Z).

    Y is along the shorter of X + Z and Z - X.
    """
    rows = phase_space_indices([lattice.logical_pairs[qubit]], lattice.modes)
    x, z = lattice.basis[rows]
    a, b = {"X": (1, 0), "Z": (0, 1), "Y": (-1 if x @ z > 1e-9 else 1, 1)}[basis]
    phase = lattice.gauge[rows] @ (a, b) / 2 + (basis == "Y") * (1 - a) / 4
    return np.array([a, b]), float(phase)


def prepare(code: Code, bases: Sequence[Basis], epsilon: ArrayLike) -> GridState:
    """Each qubit in the +1 eigenstate of its Pauli: the zero of a code with other labels."""
    lattice = code.lattice
    basis, gauge = np.array(lattice.basis), np.array(lattice.gauge)
    for qubit, name in enumerate(bases):
        if name != "Z":
            x, z = rows = phase_space_indices([lattice.logical_pairs[qubit]], lattice.modes)
            powers, phase = pauli(lattice, qubit, name)
            if name == "X":
                basis[x], gauge[x] = -lattice.basis[z], -lattice.gauge[z]
            basis[z], gauge[z] = powers @ lattice.basis[rows], 2 * phase
    relabelled = Code(Lattice(basis, lattice.dims, list(gauge)), code.presentation)
    return grid_state(relabelled, epsilon=epsilon)


def photons_along(state: GridState, steps: Sequence[ScheduleStep]) -> Float[np.ndarray, " times"]:
    """The total photon number before the steps and after each; NaN after an overflow."""
    mean, covariance = (np.array(part, float) for part in jax.jit(state_moments)(state))
    variances, start = np.diag(covariance).copy(), scipy.sparse.csr_array(covariance)
    matrix, totals = np.eye(len(mean)), np.full(len(steps) + 1, np.nan)
    totals[0] = variances.sum() + mean @ mean
    for time, step in enumerate(steps, 1):
        if step.envelope_trace is None:
            break
        rows = phase_space_indices(step.modes, state.modes)
        matrix[rows] = moved = step.symplectic @ matrix[rows]
        mean[rows] = step.symplectic @ mean[rows] + step.shift
        variances[rows] = (start @ moved.T * moved.T).sum(0)
        totals[time] = variances.sum() + mean @ mean
    return np.pi * totals - state.modes / 2


class Channels(NamedTuple):
    """One Gaussian channel for each trajectory, and the size of what cancelled in its Y."""

    X: Float[np.ndarray, "trajectories dim dim"]
    Y: Float[np.ndarray, "trajectories dim dim"]
    d: Float[np.ndarray, "trajectories dim"]
    cancelled: Float[np.ndarray, " trajectories"]

    @staticmethod
    def identity(modes: int, trajectories: int) -> "Channels":
        X = np.tile(np.eye(2 * modes), (trajectories, 1, 1))
        return Channels(X, 0 * X, 0 * X[:, 0], np.zeros(trajectories))

    def after(
        self,
        steps: Sequence[ScheduleStep],
        loss: Loss,
        dephasing: Float[np.ndarray, " modes"],
        generator: np.random.Generator,
    ) -> "Channels":
        """The channels after these steps, with loss and then dephasing on every mode after each."""
        X, Y, d, cancelled = (part.copy() for part in self)
        modes = len(dephasing)
        noise, axes = loss.sample(modes, None), np.arange(2 * modes)
        gain, variance = np.diag(noise.X), np.diag(noise.Y)
        gains = np.outer(gain, gain)
        for step in steps:
            rows, matrix = phase_space_indices(step.modes, modes), step.symplectic
            X[:, rows], d[:, rows] = matrix @ X[:, rows], d[:, rows] @ matrix.T + step.shift
            deviations = np.sqrt(np.abs(Y[:, rows, rows]))
            cancelled = np.maximum(cancelled, ((deviations @ np.abs(matrix).T) ** 2).sum(1))
            Y[:, rows] = matrix @ Y[:, rows]
            Y[:, :, rows] = Y[:, :, rows] @ matrix.T
            X *= gain[:, None]
            Y *= gains
            d *= gain
            Y[:, axes, axes] += variance
            if dephasing.any():
                angles = np.sqrt(dephasing) * generator.standard_normal((len(X), modes))
                X, d = _rotated(X, angles), _rotated(d[..., None], angles)[..., 0]
                Y = _rotated(_rotated(Y, angles).mT, angles)
        return Channels(X, Y, d, np.maximum(cancelled, np.einsum("kii->k", Y)))


def _rotated(matrices: np.ndarray, angles: Float[np.ndarray, "K modes"]) -> np.ndarray:
    cos, sin, (q, p) = (
        np.cos(angles)[..., None],
        np.sin(angles)[..., None],
        np.split(matrices, 2, 1),
    )
    return np.concatenate([cos * q + sin * p, cos * p - sin * q], axis=1)
