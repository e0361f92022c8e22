"""Gates and noise on a batch of large channels, in NumPy and in place.

Gates touch few modes, and most noise acts on each mode alone, so no dense product is needed.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .channels import RandomRotation
from .description import trajectory
from .propagation import Triple, plus, propagate
from .step import Damping, StepNoise


def after_gate(gate: Any, rows: Int[np.ndarray, " dim"], channels: Triple) -> Triple:
    """`gate` has a `symplectic` and a `shift` on these `rows`."""

    def affine(array: np.ndarray, offset: np.ndarray | None) -> np.ndarray:
        array[:, rows] = plus(gate.symplectic @ array[:, rows], offset)
        return array

    return propagate(affine, (None, None, gate.shift), channels)


def after_noise(
    noise: StepNoise, channels: Triple, generator: np.random.Generator, *, where: Any = True
) -> Triple:
    """`where` may pick out the modes that the noise changes."""
    count, size = channels[2].shape
    on = np.tile(np.broadcast_to(where, size // 2), 2)
    for part in noise.parts or (noise.damping,):
        added: Triple = None, None, None
        if isinstance(part, Damping):
            if not (np.any(part.excess) or np.any(part.variance)):
                continue
            affine = functools.partial(_scaled, 1 + on * part.excess)
            added = None, on * part.variance, None
        elif isinstance(part, RandomRotation):
            angles = where * part.deviation * generator.standard_normal((count, size // 2))
            affine = functools.partial(_rotated, angles[..., None])
        else:
            seeds = generator.integers(2**32, size=count, dtype=np.uint32)
            drawn = jax.device_get(_sampled(part, size // 2, seeds))
            affine = functools.partial(_dense, np.where(on[:, None], drawn.X, np.eye(size)))
            added = None, drawn.Y * np.outer(on, on), drawn.d * on
        channels = propagate(affine, added, channels)
    return channels


@eqx.filter_jit
def _sampled(operation: Any, modes: int, seeds: Any) -> Any:
    return jax.vmap(lambda seed: trajectory(operation, modes, jax.random.key(seed)))(seeds)


def _scaled(gain: np.ndarray, array: np.ndarray, diagonal: np.ndarray | None) -> np.ndarray:
    array *= np.reshape(gain, (-1, 1))
    if diagonal is not None:
        np.einsum("kii->ki", array)[...] += diagonal
    return array


def _rotated(angles: Float[np.ndarray, "K modes 1"], array: np.ndarray, _: None) -> np.ndarray:
    cos, sin, (q, p) = np.cos(angles), np.sin(angles), np.split(array, 2, 1)
    return np.concatenate([cos * q + sin * p, cos * p - sin * q], axis=1)


def _dense(matrices: np.ndarray, array: np.ndarray, offset: np.ndarray | None) -> np.ndarray:
    return plus(matrices @ array, offset)
