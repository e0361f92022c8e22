"""Runs chunks of sequences on the devices. Lengths, seeds and strengths are all run-time values."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..clifford.host_steps import HostSampler
from ..clifford.protocol import given_sequences
from ..clifford.steps import GivenSteps, Steps
from ..compilers.base import needs_base_gates
from ..lrb.family import Family, FamilyKernel
from ..lrb.kernel import Kernel, Walk
from ..lrb.plan import steps_axes, unfaithful
from ..lrb.reading import Reader, Reading
from ..lrb.separable import fastest_decoder
from ..noise.step import StepNoise, step_noise
from ..results.tally import Samples
from ..support.draws import sequence_key
from ..support.numerics import cast
from . import devices
from .loop import OverBudget
from .settings import Settings
from .traces import remembered

# The host regains control this often, to show progress and to notice an interrupt.
_STEPS_PER_CALL = 1024
# A readout holds hundreds of terms for each sequence, so fewer of them fit a processor's cache.
_CPU_READ_BATCH = 32
# On an accelerator, a loop of unknown length waits for the host at every turn.
_BLOCK = 64
# Up to so many one-mode sequences, compiling their readout takes longer than running it.
_FEW_SEQUENCES = 512


@eqx.filter_jit
def _start(kernel: Kernel | FamilyKernel, seed: Array, indices: Array) -> Any:
    return jax.vmap(lambda index: kernel.start(sequence_key(seed, index), index))(indices)


@eqx.filter_jit
def _advance(kernel: Any, steps: Steps | None, walks: Any, start: Array, stop: Array) -> Any:
    advance = jax.vmap(lambda *inputs: kernel.advance(*inputs), (steps_axes(steps), 0, None))
    return jax.lax.fori_loop(start, stop, lambda time, now: advance(steps, now, time), walks)


@eqx.filter_jit
def _advance_block(kernel: Any, steps: Steps | None, walks: Any, start: Array, stop: Array) -> Any:
    """The same for at most `_BLOCK` steps, in a loop of fixed length."""
    advance = jax.vmap(lambda *inputs: kernel.advance(*inputs), (steps_axes(steps), 0, None))

    def one(now: Any, time: Array) -> tuple[Any, None]:
        moved = advance(steps, now, time)
        return jax.tree.map(lambda a, b: jnp.where(time < stop, a, b), moved, now), None

    return jax.lax.scan(one, walks, start + jnp.arange(_BLOCK, dtype=jnp.int32))[0]


@eqx.filter_jit
def _close(kernel: Kernel, steps: Steps | None, walks: Walk, time: Array) -> Walk:
    close = jax.vmap(lambda *inputs: kernel.close(*inputs), (steps_axes(steps), 0, None))
    return close(steps, walks, time)


@eqx.filter_jit
def _unused(kernel: Kernel, walks: Walk) -> Walk:
    return jax.vmap(kernel.unused)(walks.key)


@eqx.filter_jit
def _read(reader: Reader, closed: Walk, wanted: Array) -> Reading:
    """Those that are `wanted` come first. The others may be left unread."""
    count, size = len(wanted), _CPU_READ_BATCH
    if jax.default_backend() != "cpu" or count <= size or count % size:
        return reader.each(closed)
    batches = jax.tree.map(lambda part: part.reshape(-1, size, *part.shape[1:]), closed)
    zeros = jnp.zeros((count // size, size), closed.drift.dtype)

    def one(index: Array, found: Reading) -> Reading:
        new = reader.each(jax.tree.map(lambda part: part[index], batches))
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), found, new)

    needed = wanted[::size].sum(dtype=jnp.int32)
    found = jax.lax.fori_loop(jnp.int32(0), needed, one, Reading(zeros, zeros, zeros > 0))
    return jax.tree.map(jnp.ravel, found)


def _member(families: Family, index: Array) -> Walk:
    return jax.vmap(lambda family: family.member(index))(families)


def _faithful(kernel: Kernel, closed: Walk) -> Array:
    return jax.vmap(kernel.is_faithful)(closed)


class Engine:
    """Runs the sequences of `settings`, and of points that differ from it only in strengths.

    Use it inside `jax.enable_x64` if the precision is float64. `memory` is in bytes.
    """

    def __init__(self, settings: Settings, memory: float = np.inf) -> None:
        self.settings, self.dtype, self.memory = settings, np.dtype(settings.precision), memory
        self.mesh, self._programs = devices.local_mesh(), dict[tuple, Callable]()
        noise = self.noise_for(settings)
        self._steps: dict[bool, Steps | None] = {}
        self.kernels = {
            name: self._placed(
                settings.method.kernel(
                    settings.code,
                    compiler,
                    noise,
                    settings.epsilon,
                    True,
                    name in settings.references,
                )
            )
            for name, compiler in settings.compilers.items()
        }

    def reader_for(self, point: Settings, name: str) -> Any:
        if point.method.is_modelled:
            return self._placed(point.method.reader(point.code, point.epsilon))
        tracked, tolerance = point.frame == "tracked", cast(point.tolerance, self.dtype)
        kernel, accuracy = self.kernels[name], (float(point.epsilon.min()), point.tolerance)
        parts = point.chosen_decoder, point.code, kernel.compiler, kernel.noise
        decoder = fastest_decoder(*parts, *accuracy)
        reader = Reader(point.state, decoder, tracked, tolerance, point.initial)
        return self._placed(reader)

    def noise_for(self, point: Settings) -> StepNoise:
        return self._placed(step_noise(point.operations, point.code.modes))

    def steps_for(self, name: str) -> Steps | None:
        if not (compiler := self.kernels[name].compiler).applies_gates:
            return None
        if (base := needs_base_gates(compiler)) not in self._steps:
            steps = self.settings.stream.in_kernel(self.dtype, base_gates=base)
            self._steps[base] = devices.replicated(steps, self.mesh)
        return self._steps[base]

    def draws_on_host(self, name: str) -> bool:
        return self.steps_for(name) is None and self.kernels[name].compiler.applies_gates

    def samples(self, name: str, indices: np.ndarray, lengths: Iterable[int]) -> Samples:
        """These sequences at the increasing lengths. The devices must divide their number."""
        chunk = Chunk(self, name, indices, self.settings.seed, [self.kernels[name].noise])
        reader = self.reader_for(self.settings, name)
        return stack_columns(chunk.advance_to(length).read(reader) for length in lengths)

    def _placed(self, tree: Any) -> Any:
        return devices.replicated(cast(tree, self.dtype), self.mesh)


class Chunk:
    """Sequences of one compiler in progress, under each of `noises`."""

    def __init__(
        self, engine: Engine, name: str, indices: np.ndarray, seed: int, noises: Sequence[StepNoise]
    ) -> None:
        self._engine, self._shape = engine, (name, len(indices), len(noises))
        kernel, settings = engine.kernels[name], engine.settings
        self._kernels = [dataclasses.replace(kernel, noise=noise) for noise in noises]
        self._kernel: Kernel | FamilyKernel = self._kernels[0]
        if len(noises) > 1:
            stacked = jax.tree.map(lambda *parts: np.stack(parts), *noises)
            quiet, stacked = engine._placed((step_noise(None, settings.code.modes), stacked))
            self._kernel = FamilyKernel(dataclasses.replace(kernel, noise=quiet), stacked)
        self._steps: Steps | None = engine.steps_for(name)
        self._name, self._seed, self._indices = name, seed, indices
        self._length, self._closed = 1, dict[int, Walk]()
        self._begin()

    def _begin(self) -> None:
        settings, seed, indices = self._engine.settings, self._seed, self._indices
        self._walks = self._call(_start, self._kernel, np.uint32(seed), indices.astype(np.uint32))
        self._time, self._sampler = 0, None
        if self._engine.draws_on_host(self._name):
            fixed = settings.interleave if self._name in settings.references else None
            protocol = settings.stream._replace(interleaved=fixed), seed, list(indices)
            self._sampler = HostSampler(*protocol, self._length, settings.method.restart)

    def advance_to(self, length: int, report: Callable[[int], None] = lambda _: None) -> "Chunk":
        """Take the random steps up to `length`, and tell `report` each length that is passed."""
        self._length, self._closed = length, {}
        own = given_sequences(self._engine.settings.gates)
        if own and len(own.by_length) > 1:
            # Each length has sequences of its own.
            self._begin()
        while self._time < length - 1:
            steps, stop = self._steps, min(length - 1, self._time + _STEPS_PER_CALL)
            if self._sampler:
                steps, stop = cast(self._sampler.advance(), self._engine.dtype), self._time + 1
            whole = self._sampler or jax.default_backend() == "cpu"
            advance, stride = (_advance, _STEPS_PER_CALL) if whole else (_advance_block, _BLOCK)
            for start in range(self._time, stop, stride):
                span = _time(start), _time(stop)
                self._walks = self._call(advance, self._kernel, steps, self._walks, *span)
            self._walks, self._time = jax.block_until_ready(self._walks), stop
            report(stop + 1)
        if self._sampler:
            self._steps = cast(self._sampler.closing(), self._engine.dtype)
        return self

    def read(self, reader: Reader, noise: int = 0, below: float = np.inf) -> Samples:
        """The samples at the present length. Readers of one noise share its inverse step.

        Only the survivals of the sequences with an index `below` this are sure to be there.
        """
        if noise not in self._closed:
            self._closed[noise] = self._close(noise)
        closed = self._closed[noise]
        reading = self._call(_read, reader, closed, self._indices < below)
        parts = reading.survival, reading.bound, reading.flagged
        return Samples(*jax.device_get((*parts, closed.metrics, closed.peak_metrics)))

    def _close(self, noise: int) -> Walk:
        kernel, walks = self._kernels[noise], self._walks
        if isinstance(walks, Family):
            walks = self._call(_member, walks, np.int32(noise))
        if not self._length:
            return self._call(_unused, kernel, walks)
        closed = self._call(_close, kernel, self._steps, walks, _time(self._time))
        if not kernel.is_exact and not np.asarray(self._call(_faithful, kernel, closed)).all():
            raise unfaithful(kernel.compiler)
        return closed

    def _call(self, function: Callable, *arguments: Any) -> Any:
        engine, split = self._engine, tuple(map(_is_per_sequence, arguments))
        small = engine.settings.code.modes == 1 and len(self._indices) <= _FEW_SEQUENCES
        runner = devices.sharded if function is _read and not small else devices.sharded_quickly
        # A reader's form can change with its point's epsilon.
        form = jax.tree.structure(arguments[0]) if function is _read else None
        if (key := (id(function), *self._shape, form)) not in engine._programs:
            program = remembered(function, devices.one_share(engine.mesh, split, arguments))
            needed = devices.working_memory(engine.mesh, program, split, *arguments, runner=runner)
            if needed > engine.memory:
                raise OverBudget(needed)
            engine._programs[key] = program
        return runner(engine.mesh, engine._programs[key], split, *arguments)


def _is_per_sequence(argument: Any) -> bool:
    return isinstance(argument, Walk | Family | GivenSteps) or getattr(argument, "ndim", 0) > 0


def _time(time: int) -> np.ndarray:
    return np.array(time, np.int32)


def stack_columns(columns: Iterable[Samples]) -> Samples:
    return Samples(*(np.stack(parts, axis=1) for parts in zip(*columns, strict=True)))
