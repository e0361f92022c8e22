"""Adds corrections to a program: after its gates, its rounds of measurement, or its TICKs."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

from ..circuits.instructions import (
    Correct,
    Gate,
    Instruction,
    Measurement,
    ProductMeasurement,
    Program,
    Repeat,
    Reset,
    Tick,
)
from ..circuits.program import qubits_of, used_qubits, written
from ..compilers.sites.layout import Layout
from ..support.errors import unknown_name
from .registry import CORRECT_AFTER

# The layer so far: where it first measures, if it does, and the sites that it has made fresh.
_Layer = tuple[str | None, frozenset[int]]
_NEW_LAYER: _Layer = None, frozenset()


def with_corrections(program: Program, correct_after: Any, layout: Layout) -> Program:
    """Loops stay rolled, but a first or last turn that differs is written out."""
    if correct_after is None:
        return program
    if correct_after not in CORRECT_AFTER:
        raise unknown_name("correct_after", correct_after, CORRECT_AFTER)
    if correct_after == "gates":
        return tuple(_after_gates(program))
    return _after_rounds(program, layout)


def with_periodic_corrections(program: Program, period: int) -> Program:
    """A correction of every used qubit after each `period`-th TICK."""
    everything = tuple(sorted(used_qubits(program)))

    def walk(block: Program, waited: int) -> tuple[list[Instruction], int]:
        found: list[Instruction] = []
        for one in block:
            if isinstance(one, Repeat):
                turns, waited = loop(one, waited)
                found += turns
                continue
            found.append(one)
            if isinstance(one, Tick) and not (waited := (waited + 1) % period) and everything:
                found.append(Correct(everything, ""))
        return found, waited

    def loop(one: Repeat, waited: int) -> tuple[list[Instruction], int]:
        # After this many turns, the corrections fall in the same places again.
        ticks = sum(times for each, times in written(one.body) if isinstance(each, Tick))
        cycle, turns = period // math.gcd(period, ticks), list[tuple]()
        for _ in range(min(cycle, one.count)):
            turns.append(walk(one.body, turns[-1][1] if turns else waited))
        whole, rest = divmod(one.count, cycle)
        body, tail = ([x for turn, _ in some for x in turn] for some in (turns, turns[:rest]))
        return [Repeat(whole, tuple(body))] * (whole > 0) + tail, (
            waited + one.count * ticks
        ) % period

    return tuple(walk(program, 0)[0])


def _after_gates(program: Program) -> Iterator[Instruction]:
    for one in program:
        yield Repeat(one.count, tuple(_after_gates(one.body))) if isinstance(one, Repeat) else one
        if isinstance(one, Gate) and len(one.qubits) > 1:
            yield Correct(one.qubits, one.location)


def _after_rounds(program: Program, layout: Layout) -> Program:
    """A correction follows the Tick, so it also takes away the noise of the layer that measures.

    A joint measurement reads an ancilla and leaves its qubits as they were, so they are corrected.
    """
    site_of = {qubit: layout.site_of(qubit) for qubit in used_qubits(program)}
    bodies = {id(program): program}

    @functools.cache
    def walk(block: int, layer: _Layer, later: frozenset[int]) -> tuple[Program, _Layer]:
        """A block with its corrections, given the qubits that are used after it."""
        last_use = {qubit: len(bodies[block]) for qubit in later}
        for at, one in reversed(list(enumerate(bodies[block]))):
            for qubit in used_qubits(one.body) if isinstance(one, Repeat) else qubits_of(one):
                last_use.setdefault(qubit, at)
        found: list[Instruction] = []
        measured, fresh = layer[0], set(layer[1])
        for at, one in enumerate(bodies[block]):
            if isinstance(one, Repeat):
                again = frozenset(qubit for qubit, last in last_use.items() if last > at)
                turns, (measured, made) = loop(one, (measured, frozenset(fresh)), again)
                found, fresh = found + turns, set(made)
                continue
            found.append(one)
            if isinstance(one, Measurement | ProductMeasurement):
                measured = one.location if measured is None else measured
            if isinstance(one, Measurement | Reset):
                fresh.add(site_of[one.qubit])
            elif isinstance(one, Tick):
                if measured is not None:
                    due = [
                        q for q, last in last_use.items() if last > at and site_of[q] not in fresh
                    ]
                    found += [Correct(tuple(sorted(due)), measured)] if due else []
                measured, fresh = None, set()
        return tuple(found), (measured, frozenset(fresh))

    def loop(one: Repeat, layer: _Layer, later: frozenset[int]) -> tuple[list[Instruction], _Layer]:
        # Every turn leaves the layer in the same state, so only the first can meet another.
        bodies[id(one.body)], runs = one.body, []
        again = later.union(used_qubits(one.body))
        for count, used in (min(one.count - 1, 1), again), (one.count - 2, again), (1, later):
            if count > 0:
                body, layer = walk(id(one.body), layer, used)
                runs.append((count, body))
        turns: list[Instruction] = []
        for _, equal in itertools.groupby(runs, lambda run: _shape(run[1])):
            counts, (body, *_) = zip(*equal, strict=True)
            turns += [Repeat(sum(counts), body)] if sum(counts) > 1 else body
        return turns, layer

    return walk(id(program), _NEW_LAYER, frozenset())[0]


def _shape(program: Program) -> list:
    """Equal for turns of one loop that are corrected alike, whichever line was the cause."""
    return [
        (one.count, _shape(one.body))
        if isinstance(one, Repeat)
        else one.qubits
        if isinstance(one, Correct)
        else id(one)
        for one in program
    ]
