"""The host loop: which sequences are still needed, in which batches, and where they go."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from tqdm import tqdm

from ..noise.step import step_noise
from ..results.identity import Description, identifier
from ..results.records import CurveKey, block_line
from ..results.result import LRBResult
from ..results.tally import GROUPS, Samples, Tally, blocks
from ..results.writer import Writer
from ..support.errors import InputError
from . import devices
from .description import describe
from .engine import Chunk, Engine, OverBudget, stack_columns
from .lengths import PILOT_SEQUENCES, automatic_lengths
from .settings import Effort, Settings

T = TypeVar("T")
# Noises share a walk if their curves are about as long, since all run to the longest length.
_MOST_NOISES, _LENGTH_SPREAD = 8, 2
# A shared walk is another program to compile, which fewer steps than this do not repay.
_LEAST_SHARED_STEPS = 2**20
# Bytes on the host for one sequence at one length: its samples, their copies and their text.
_SAMPLE_BYTES = 256


def collect(points: Sequence[Settings], effort: Effort) -> list[LRBResult]:
    """One result for each distinct point."""
    with (
        jax.enable_x64(points[0].precision == "float64"),
        contextlib.closing(Writer(effort.out)) as writer,
    ):
        named: dict[str, Settings] = {}
        described: dict[str, Description] = {}
        for point in points:
            description = describe(point, stored=effort.out is not None)
            if (key := identifier(description)) not in named:
                named[key], described[key] = point, description
        _require_agreement((list(named), effort.sequences, effort.target_stderr))
        tallies = devices.on_first_process(lambda: writer.resume(described))
        memory = min(devices.on_every_process(lambda: effort.memory or devices.default_memory()))
        for keys in _grouped(named, lambda key: _programs(named[key], described[key])):
            engine, own = None, {key: named[key] for key in keys}
            for name in own[keys[0]].compilers:
                if not all(_finished(tallies.get((key, name)), effort) for key in keys):
                    engine = engine or Engine(own[keys[0]], memory)
                    _Curves(engine, name, own, tallies, effort, writer).complete()
    return [
        LRBResult(
            described[key],
            tuple(tallies[key, name].curve(name, 1 / one.code.dimension) for name in one.compilers),
        )
        for key, one in named.items()
    ]


def _require_agreement(plan: object) -> None:
    if any(other != plan for other in devices.on_every_process(lambda: plan)):
        raise InputError("The processes of this job differ in their settings. Give all the same.")


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _programs(point: Settings, description: Description) -> Hashable:
    """Equal for points that differ only in the values that kernels take at run time."""
    shapes = tuple(value.shape for value in (point.epsilon, *point.strengths.values()))
    noise = jax.tree.structure(step_noise(point.operations, point.code.modes))
    return identifier(description, "epsilon", *point.strengths), shapes, noise


def _finished(tally: Tally | None, effort: Effort) -> bool:
    """The target is checked at multiples of 256 only, so that chunking does not move the stop."""
    if tally is None or not tally.count:
        return False
    if tally.count >= effort.sequences:
        return True
    if effort.target_stderr is None or tally.count % GROUPS:
        return False
    return bool(np.max(tally.stderr) <= effort.target_stderr)  # type: ignore[arg-type]


@dataclasses.dataclass
class _Curves:
    """One compiler's curves at points that run the same programs."""

    engine: Engine
    name: str
    points: dict[str, Settings]
    tallies: dict[CurveKey, Tally]
    effort: Effort
    writer: Writer

    def __post_init__(self) -> None:
        self._on_host = self.engine.draws_on_host(self.name)
        size = devices.batch_size(self.effort.sequences, padded=not self._on_host)
        self._size = min(devices.on_every_process(lambda: size))

    def complete(self) -> None:
        with self._bar("choosing lengths, at {n}") as bar:
            for keys in self._by_noise(
                k for k in self.points if (k, self.name) not in self.tallies
            ):
                self._choose_lengths(keys, lambda length: bar.update(length - bar.n))
        for batch in self._batches():
            self._run(batch)

    def _tally(self, key: str) -> Tally:
        return self.tallies[key, self.name]

    def _pending(self, keys: Iterable[str]) -> list[str]:
        return [key for key in keys if not _finished(self._tally(key), self.effort)]

    def _by_noise(self, keys: Iterable[str]) -> list[list[str]]:
        """Points that differ only in epsilon differ only in their readout."""
        return _grouped(
            keys, lambda key: tuple(map(np.ndarray.tobytes, self.points[key].strengths.values()))
        )

    def _choose_lengths(self, keys: list[str], report: Callable[[int], None]) -> None:
        points, count = [self.points[key] for key in keys], self.engine.mesh.size

        def pilot() -> list[tuple[int, ...]]:
            size = min(self._size, -(-PILOT_SEQUENCES // count)) if self._on_host else self._size
            return automatic_lengths(self.engine, self.name, points, size * count, report)

        given = points[0].lengths[self.name]
        chosen = [given] * len(keys) if given else self._within_memory(pilot)[0]
        for key, lengths in zip(keys, chosen, strict=True):
            self.tallies[key, self.name] = Tally(lengths)

    def _batches(self) -> Iterator[list[list[str]]]:
        def longest(keys: list[str]) -> int:
            return max(self._tally(key).lengths[-1] for key in keys)

        waiting = sorted(self._by_noise(self._pending(self.points)), key=longest)
        while waiting:
            limit = _LENGTH_SPREAD * longest(waiting[0])
            count = sum(longest(keys) <= limit for keys in waiting[:_MOST_NOISES])
            if self.effort.sequences * longest(waiting[0]) < _LEAST_SHARED_STEPS:
                count = 1
            yield waiting[:count]
            waiting = waiting[count:]

    def _run(self, batch: list[list[str]]) -> None:
        """Complete the curves of a batch, which lists the points of each noise."""
        engine, total = self.engine, self.effort.sequences
        noises = [engine.noise_for(self.points[keys[0]]) for keys in batch]
        readers = {
            key: (engine.reader_for(self.points[key]), noise)
            for noise, keys in enumerate(batch)
            for key in keys
        }

        def simulate() -> dict[str, Samples]:
            share, wanted = self._size * engine.mesh.size, {k: self._tally(k).lengths for k in keys}
            if (needed := _SAMPLE_BYTES * share * sum(map(len, wanted.values()))) > engine.memory:
                raise OverBudget(needed)
            indices = first + share * jax.process_index() + np.arange(share)
            chunk = Chunk(engine, self.name, indices, engine.settings.seed, noises)
            lengths = sorted(set().union(*wanted.values()))
            rate = min(share * jax.process_count(), total - first) / lengths[-1]
            columns: dict[str, list[Samples]] = {key: [] for key in keys}
            for length in lengths:
                chunk.advance_to(length, lambda now: bar.update(first + int(now * rate) - bar.n))
                for key in keys:
                    if length in wanted[key]:
                        columns[key].append(chunk.read(*readers[key]))
            return {key: stack_columns(found) for key, found in columns.items()}

        layout = "{percentage:3.0f}%|{bar}| {n}/{total} sequences [{elapsed}<{remaining}]"
        with self._bar(layout, total, min(self._tally(key).count for key in readers)) as bar:
            while keys := self._pending(readers):
                first = min(self._tally(key).count for key in keys)
                self._keep(self._within_memory(simulate), first)

    def _keep(self, shares: list[dict[str, Samples]], first: int) -> None:
        lines = []
        for key in shares[0]:
            parts = zip(*(share[key] for share in shares), strict=True)
            samples, tally = Samples(*map(np.concatenate, parts)), self._tally(key)
            stop = min(first + len(samples.survival), self.effort.sequences)
            for block in blocks(samples, first, tally.count, stop):
                tally.add(block)
                if self.effort.out:
                    lines.append(block_line((key, self.name), tally.lengths, block))
                if _finished(tally, self.effort):
                    break
        devices.on_first_process(lambda: self.writer.append(b"".join(lines)))

    def _within_memory(self, work: Callable[[], T]) -> list[T]:
        """Each process's result, after shrinking the chunks until they fit the budget."""
        while True:
            try:
                return devices.on_every_process(work)
            except OverBudget as over:
                needed, memory = over.args[0], self.engine.memory
                if self._size == 1:
                    raise InputError(
                        f"One {self.name} sequence on each device needs {needed / 1e9:.2g} GB, "
                        f"over the budget of {memory / 1e9:.2g} GB. Raise memory (--memory)."
                    ) from None
                self._size = 1 << max(int(self._size * memory / needed).bit_length() - 1, 0)

    def _bar(self, layout: str, total: int | None = None, initial: int = 0) -> tqdm:
        return tqdm(
            desc=self.name,
            total=total,
            initial=initial,
            bar_format="{desc}: " + layout,
            disable=not self.effort.progress or jax.process_index() > 0,
            delay=0 if total else 0.5,
            leave=False,
            miniters=1,
            # A log file gets an update now and then, not ten a second.
            mininterval=0.1 if sys.stderr.isatty() else 5,
        )
