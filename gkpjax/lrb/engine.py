"""Runs chunks of sequences on the device. Lengths, seeds and strengths are all run-time values."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..clifford.steps import HostSampler, Steps, table_steps
from ..compilers.base import BuiltinCompiler
from ..compilers.simple import Idle
from ..numerics import cast
from ..states.preparation import grid_state
from .batch import steps_axes, unfaithful
from .kernel import Kernel, Walk, sequence_key
from .noise import step_noise
from .reading import Reader, Reading, affordable_decoder
from .settings import Settings


class Samples(NamedTuple):
    """One row for each sequence, and one column for each length. Metrics end in (squeezing,
    displacement): `metrics` before the inverse step, and `peak_metrics` over all steps."""

    survival: Float[np.ndarray, "sequences *lengths"]
    bound: Float[np.ndarray, "sequences *lengths"]
    flagged: Bool[np.ndarray, "sequences *lengths"]
    metrics: Float[np.ndarray, "sequences *lengths 2"]
    peak_metrics: Float[np.ndarray, "sequences *lengths 2"]


@eqx.filter_jit
def _start(kernel: Kernel, seed: Array, indices: Array) -> Walk:
    return jax.vmap(lambda index: kernel.start(sequence_key(seed, index)))(indices)


@eqx.filter_jit
def _advance(kernel: Kernel, steps: Steps | None, walks: Walk, start: Array, stop: Array) -> Walk:
    advance = jax.vmap(lambda *inputs: kernel.advance(*inputs), (steps_axes(steps), 0, None))
    return jax.lax.fori_loop(start, stop, lambda time, now: advance(steps, now, time), walks)


@eqx.filter_jit
def _close(kernel: Kernel, steps: Steps | None, walks: Walk, time: Array) -> Walk:
    return jax.vmap(lambda *inputs: kernel.close(*inputs), (steps_axes(steps), 0, None))(
        steps, walks, time
    )


@eqx.filter_jit
def _read(reader: Reader, closed: Walk) -> Reading:
    return jax.vmap(reader)(closed)


class Engine:
    """The sequences of one run. Use it inside `jax.enable_x64` if the precision is float64."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.dtype = settings, np.dtype(settings.precision)
        code = settings.code
        state = grid_state(code, epsilon=settings.epsilon)
        decoder = affordable_decoder(settings.decoder, state, float(settings.epsilon.min()))
        reader = Reader(state, decoder, settings.frame == "tracked", np.array(settings.tolerance))
        self.reader, noise = cast((reader, step_noise(settings.operations, code.modes)), self.dtype)
        self.steps = table_steps(code._lattice, settings.gates, self.dtype)
        self.kernels = {
            name: cast(Kernel(code, compiler, noise, with_metrics=True), self.dtype)
            for name, compiler in settings.compilers.items()
        }

    def columns(self, name: str, indices: np.ndarray, lengths: Iterable[int]) -> Iterator[Samples]:
        """The samples of these sequences at each of the increasing lengths, as they are reached."""
        kernel, settings = self.kernels[name], self.settings
        sampler, steps = None, self.steps
        if isinstance(kernel.compiler, Idle):
            steps = None
        elif steps is None:
            sampler = HostSampler(settings.code._lattice, settings.gates, settings.seed, indices)
        walks, now = (
            _start(kernel, np.array(settings.seed, np.uint32), indices.astype(np.uint32)),
            0,
        )
        for length in lengths:
            if sampler is None:
                walks = _advance(kernel, steps, walks, _time(now), _time(length - 1))
            else:
                for time in range(now, length - 1):
                    given = cast(sampler.advance(), self.dtype)
                    walks = _advance(kernel, given, walks, _time(time), _time(time + 1))
                steps = cast(sampler.closing(), self.dtype)
            now = length - 1
            closed = _close(kernel, steps, walks, _time(now))
            if (
                not isinstance(kernel.compiler, BuiltinCompiler)
                and not jax.vmap(kernel.is_faithful)(closed).all()
            ):
                raise unfaithful(kernel.compiler)
            reading = _read(self.reader, closed)
            parts = (
                reading.survival,
                reading.bound,
                reading.flagged,
                closed.metrics,
                closed.peak_metrics,
            )
            yield Samples(*jax.device_get(parts))

    def samples(self, name: str, indices: np.ndarray, lengths: Iterable[int]) -> Samples:
        return stack_columns(self.columns(name, indices, lengths))


def stack_columns(columns: Iterable[Samples]) -> Samples:
    return Samples(*(np.stack(parts, axis=1) for parts in zip(*columns, strict=True)))


def _time(time: int) -> np.ndarray:
    return np.array(time, np.int32)
