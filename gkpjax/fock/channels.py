"""Gates and noise on a state in Fock space."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..gaussian.operation import Gaussian
from ..noise.channels import VACUUM_VARIANCE, Dephasing, PhaseInsensitive
from ..noise.description import Noise, as_operations
from ..noise.kerr import Kerr
from ..noise.timed import in_nominal_step
from ..support import checks
from ..support.errors import InputError
from ..support.numerics import AnyArray, cast, float_dtype, turns
from .conversion import FockState, as_density, dynamiqs, own_cutoffs, report_truncation
from .unitaries import after_gate


def apply(operations: Noise, state: Any, *, cutoff: int | Sequence[int] | None = None) -> FockState:
    """The density matrix after Gaussian gates, loss, dephasing and Kerr, in the order given.

    `state` is a `GridState`, or a ket or density matrix. Only a dynamiqs array needs no `cutoff`.
    Dephasing is averaged exactly. This runs on the host.

    Args:
        operations: What to apply, in time order.
        state: Of shape [levels], [levels, 1] or [levels, levels].
        cutoff: The levels kept: one number, or one for each mode.

    >>> state = gk.fock.apply(gk.Kerr(0.01), gk.grid_state(gk.square()), cutoff=120)
    >>> round(float(gk.fock.survival(state, gk.square())), 4)
    0.9836
    """
    cutoffs, dtype = own_cutoffs(state, cutoff), float_dtype(state)
    density, modes = jnp.asarray(as_density(state, cutoffs, dtype)), len(cutoffs)
    for operation in in_nominal_step(as_operations(operations, modes), modes):
        if isinstance(operation, Gaussian):
            density = after_gate(operation, density)
        else:
            density = after_noise(density, *cast(_strengths(operation, modes), dtype))
    matrix = density.reshape(np.prod(cutoffs), -1)
    error = max(1 - float(checks.concrete("The state", jnp.trace(matrix).real)), 0.0)
    report_truncation(error, "The state")
    return FockState(dynamiqs().asqarray(matrix, dims=cutoffs), error)


def _strengths(operation: Any, modes: int) -> tuple:
    if isinstance(operation, Kerr):
        return operation.per_mode(modes), None, None
    if isinstance(operation, Dephasing):
        return None, None, checks.per_mode("dephasing", operation.variance, modes)
    if isinstance(operation, PhaseInsensitive):
        kept, added = map(np.asarray, operation.gain_and_variance())
        if np.allclose(added, (1 - kept) * VACUUM_VARIANCE, 1e-6, 1e-15):
            lossy = np.any(kept != 1)
            return None, checks.per_mode("transmissivity", kept, modes) if lossy else None, None
    raise InputError(
        f"Fock space takes gates, Kerr, dephasing and loss to a cold bath; got "
        f"{type(operation).__name__}. Apply it to the GridState before converting that."
    )


@jax.jit
def after_noise(
    density: Array, kerr: tuple | None, transmissivity: Array | None, dephasing: Array | None
) -> Array:
    """Kerr with its counter-rotation, then loss, then dephasing. None is off."""
    modes = density.ndim // 2
    for mode, cutoff in enumerate(density.shape[:modes]):
        shape = [cutoff if axis % modes == mode else 1 for axis in range(density.ndim)]
        levels = np.arange(cutoff, dtype=density.real.dtype)
        if kerr is not None:
            angles = kerr[1][mode] * levels - kerr[0][mode] * (levels * (levels - 1) / 2)
            phases = turns(angles / (2 * np.pi))
            density = density * jnp.outer(phases, phases.conj()).reshape(shape)
        if transmissivity is not None:
            density = _lose(density, transmissivity[mode], mode)
        if dephasing is not None:
            coherence = jnp.exp(-dephasing[mode] / 2 * (levels[:, None] - levels) ** 2)
            density = density * coherence.reshape(shape).astype(density.dtype)
    return density


def _lose(density: Array, transmissivity: Array, mode: int) -> Array:
    """eta^(n/2) [sum_k (1 - eta)^k a^k rho a^dag^k / k!] eta^(n/2), by Horner's rule."""
    axes, cutoff = (mode, density.ndim // 2 + mode), density.shape[mode]
    shape = [cutoff if axis in axes else 1 for axis in range(density.ndim)]
    levels = np.arange(cutoff, dtype=transmissivity.dtype)
    roots = np.sqrt((levels + 1) % cutoff)
    ladder = np.outer(roots, roots).reshape(shape)

    def step(total: Array, count: AnyArray) -> tuple[Array, None]:
        weights = ((1 - transmissivity) / count * ladder).astype(density.dtype)
        return density + weights * jnp.roll(total, (-1, -1), axes), None

    total = jax.lax.scan(step, density, levels[:0:-1])[0]
    damping = transmissivity ** (levels / 2)
    return total * jnp.outer(damping, damping).reshape(shape).astype(density.dtype)
