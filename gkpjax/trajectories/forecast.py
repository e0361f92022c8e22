"""What the stated noise is expected to do to a sequence: all that a compiler or decoder can know.

Loss and fixed Gaussian channels are followed exactly, and dephasing and Kerr by their first two
moments. Other random noise, and a user's noise that depends on the step, are unknown.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..gaussian.operation import Gaussian
from ..noise.channels import RandomRotation
from ..noise.description import is_random
from ..noise.kerr import Kerr, linearised
from ..noise.step import Damping, Error, StepNoise, as_error, as_parts, seen_from
from ..noise.timed import Timed, TimedDephasing
from ..support import checks
from ..support.numerics import congruence, matmul, matvec


def expected_error(
    noise: StepNoise,
    frame: Gaussian,
    applied: Gaussian | None,
    before: Error,
    epsilon: Float[Array, " modes"],
) -> Error:
    """The expected error after one more step, which has `applied` and reached `frame`."""
    key = jax.random.key(0)
    if not noise.parts:
        return noise.in_frame(frame, key).after(before)
    modes, dtype = frame.modes, epsilon.dtype
    mean, covariance = _each_mode(frame, before, epsilon)
    total = None
    for part in _known(noise, applied, modes):
        if isinstance(part, Kerr):
            error = _joined(*linearised(part, mean, covariance))
        elif isinstance(part, RandomRotation):
            variance = checks.per_mode("dephasing", part.deviation, modes)[:, None, None] ** 2
            second = covariance + mean[:, :, None] * mean[:, None]
            turned = second[:, ::-1, ::-1] * np.array([[[1, -1], [-1, 1]]], dtype)
            shrunk = jnp.expm1(-variance / 2) * np.eye(2, dtype=dtype)[None]
            error = _joined(shrunk, variance * turned, 0 * mean)
        else:
            error = as_error(part, modes, key, dtype)
        total = error if total is None else error.after(total)
    return before if total is None else seen_from(total, frame).after(before)


def _known(noise: StepNoise, applied: Gaussian | None, modes: int) -> Iterator[Any]:
    for part in noise.parts:
        if isinstance(part, Timed):
            time = part.durations.of(applied)  # type: ignore[arg-type]
            timed = part.rotation(time) if isinstance(part, TimedDephasing) else part.lasting(time)
            yield from as_parts((timed,), modes)
        elif isinstance(part, Damping | RandomRotation) or not is_random(part, modes):
            yield part


def _each_mode(
    frame: Gaussian, error: Error, epsilon: Array
) -> tuple[Float[Array, "modes 2"], Float[Array, "modes 2 2"]]:
    """The mean and covariance of each mode's actual point."""
    kept, fresh = error.matrix(), jnp.tile(1 / (4 * np.pi * jnp.tanh(epsilon)), 2)
    whole = congruence(frame.symplectic, matmul(kept * fresh[None], kept.T) + error.covariance)
    rows = np.arange(len(whole)).reshape(2, -1).T
    mean = matvec(frame.symplectic, error.shift) + frame.shift
    return mean[rows], whole[rows[:, :, None], rows[:, None]]


def _joined(excess: Array, covariance: Array, shift: Array) -> Error:
    """The channel on all the modes, from one on each."""
    modes = len(shift)
    own = np.eye(modes, dtype=shift.dtype)[None, :, None, :]

    def dense(blocks: Array) -> Array:
        return (blocks.transpose(1, 0, 2)[..., None] * own).reshape(2 * modes, 2 * modes)

    return Error(dense(excess), dense(covariance), shift.T.ravel())
