"""Noise that depends on the gate, the step or the sequence."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..gaussian.operation import Gaussian
from ..support.errors import InputError
from .channels import Channel, GaussianChannel


@dataclasses.dataclass(frozen=True)
class StepContext:
    """The step that a `VaryingNoise` follows. Its values are traced.

    Attributes:
        index: The number of earlier steps, interleaved ones included.
        operation: The physical operation that was applied, as the compiler chose it.
        interleaved: Whether this is the interleaved gate.
    """

    index: Int[Array, ""]
    operation: Gaussian
    interleaved: Bool[Array, ""]
    _performs: Callable[[Any], Bool[Array, ""]]
    _sequence_key: PRNGKeyArray | None

    def performs(self, gate: Any) -> Bool[Array, ""]:
        """Whether the logical gate is this one: "CX 1 0", a tableau, or "CX" on any qudits."""
        return self._performs(gate)

    @property
    def sequence_key(self) -> PRNGKeyArray:
        """A random key that is the same at every step of one sequence."""
        if self._sequence_key is None:
            raise InputError(
                "This noise is drawn for each sequence, so it needs a key: pass "
                "key=jax.random.key(0), and average over keys."
            )
        return self._sequence_key

    def for_part(self, position: int) -> "StepContext":
        # Each entry of a list of noises draws independently.
        key = self._sequence_key
        own = None if key is None else jax.random.fold_in(key, position)
        return dataclasses.replace(self, _sequence_key=own)


class VaryingNoise(Channel):
    """Noise that is chosen anew after each step. Subclass it and define `after`.

    Benchmarks and `evolve` take it.

    >>> class Ageing(gk.VaryingNoise):
    ...     def after(self, step):
    ...         return gk.Loss(1 - 1e-5 * step.index)
    """

    @abc.abstractmethod
    def after(self, step: StepContext) -> Any:
        """Whatever `noise=` takes, built with JAX operations from the `step`."""

    def sample(self, modes: int, key: PRNGKeyArray | None) -> GaussianChannel:
        """There is no one channel, so this is an error."""
        raise InputError(
            f"{type(self).__name__} depends on the step, so it works in benchmarks and in evolve "
            "only. For a circuit, pass schedule.gates() to evolve, or use a Device."
        )
