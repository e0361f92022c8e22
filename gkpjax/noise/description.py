"""What `noise=` takes, everywhere: channels and named strengths, in time order."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from ..gaussian.operation import Gaussian, require_single
from ..support import checks
from ..support.errors import InputError, unknown_name
from ..support.registry import resolve
from .channels import Channel, Dephasing, GaussianChannel, PhaseInsensitive, unitary_channel
from .registry import ALWAYS_LISTED, NOISELESS, STRENGTHS

Operation = Gaussian | Channel
Strengths = Mapping[str, ArrayLike]
Noise = Operation | Strengths | Sequence[Operation | Strengths] | None


def as_operations(noise: Any, modes: int) -> tuple[Operation, ...]:
    """A `Noise` as a checked tuple."""
    operations = listed_operations(noise)
    for operation in operations:
        if isinstance(operation, Gaussian):
            require_single("The Gaussian operation", operation, modes)
    return operations


def listed_operations(noise: Any) -> tuple[Operation, ...]:
    entries = () if noise is None else noise if isinstance(noise, list | tuple) else (noise,)
    operations = tuple(
        itertools.chain(*(_named(one) if isinstance(one, Mapping) else [one] for one in entries))
    )
    for operation in operations:
        if not isinstance(operation, Gaussian | Channel):
            raise InputError(
                "Expected a Gaussian, a channel such as gkpjax.Loss(0.999), strengths such as "
                f"{{'transmissivity': 0.999}}, or a list of them; got {type(operation).__name__}."
            )
    return operations


def _named(strengths: Strengths) -> Iterator[Channel]:
    for name in strengths.keys() - STRENGTHS.keys():
        raise unknown_name("noise strength", name, STRENGTHS)
    values: dict[str, Any] = NOISELESS | dict(strengths)
    for channel in dict.fromkeys(strength.channel for strength in STRENGTHS.values()):
        first, *others = names = [name for name in STRENGTHS if STRENGTHS[name].channel == channel]
        if first in ALWAYS_LISTED or any(_is_on(name, values[name]) for name in names):
            yield resolve(channel, __package__)(values[first], **{k: values[k] for k in others})


def _is_on(name: str, value: Any) -> bool:
    return checks.is_traced(value) or bool(np.any(np.asarray(value) != NOISELESS[name]))


def host_strengths(strengths: Strengths, modes: int) -> dict[str, np.ndarray]:
    """Every named strength, checked, as one number or, if they differ, one for each mode."""
    given = NOISELESS | dict(strengths)
    found = {name: checks.host_strength(name, value, modes) for name, value in given.items()}
    as_operations(found, modes)
    return found


def is_random(operation: Operation, modes: int) -> bool:
    """Whether the operation uses its key."""
    if isinstance(operation, Gaussian | GaussianChannel | PhaseInsensitive):
        return False
    if isinstance(operation, Dephasing):
        return _is_on("dephasing", operation.variance)
    program = jax.make_jaxpr(lambda key: operation.sample(modes, key))(jax.random.key(0)).jaxpr
    return any(used is program.invars[0] for equation in program.eqns for used in equation.invars)


def is_tracked_noise(operation: Operation) -> bool:
    """The tracked frame undoes the gates' drift, and follows it through this noise alone."""
    return isinstance(operation, PhaseInsensitive)


def trajectory(operation: Operation, modes: int, key: PRNGKeyArray | None) -> GaussianChannel:
    if isinstance(operation, Gaussian):
        return unitary_channel(operation)
    name = type(operation).__name__
    try:
        channel = operation.sample(modes, key)
    except (TypeError, AttributeError) as error:
        if key is None and is_random(operation, modes):
            raise InputError(
                f"{name} is random, so it needs a key: pass key=jax.random.key(0), and average "
                "over keys."
            ) from error
        raise
    example = "gkpjax.GaussianChannel(X, Y, d)"
    checks.instance(f"The result of {name}.sample", channel, GaussianChannel, example)
    return channel.sample(modes, None)
