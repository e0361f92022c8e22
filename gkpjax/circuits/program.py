"""Walks over a program. Only `unrolled` and what lists every turn cost more than its length."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import stim

from .instructions import (
    Correct,
    Detector,
    Feedback,
    Gate,
    Instruction,
    Measurement,
    Observable,
    Padding,
    PauliNoise,
    ProductMeasurement,
    Program,
    Repeat,
    Reset,
    Tick,
)


class Counts(NamedTuple):
    """How much a program does, over every turn of its loops."""

    instructions: int
    gates: int
    records: int
    detectors: int
    ticks: int
    observables: int


def unrolled(program: Iterable[Instruction]) -> Iterator[Instruction]:
    """The instructions in time order, with each `Repeat` replaced by its turns."""
    for instruction in program:
        if isinstance(instruction, Repeat):
            for _ in range(instruction.count):
                yield from unrolled(instruction.body)
        else:
            yield instruction


def written(program: Iterable[Instruction], times: int = 1) -> Iterator[tuple[Instruction, int]]:
    """Each instruction other than a `Repeat` once, with the number of times that it runs."""
    for instruction in program:
        if isinstance(instruction, Repeat):
            yield from written(instruction.body, times * instruction.count)
        else:
            yield instruction, times


def qubits_of(instruction: Instruction) -> tuple[int, ...]:
    if isinstance(instruction, Measurement | Reset | Feedback):
        return (instruction.qubit,)
    if isinstance(instruction, PauliNoise):
        return tuple(target.value for target in instruction.instruction.targets_copy())
    return getattr(instruction, "qubits", ())


def records_of(instruction: Instruction) -> int:
    """The number of records that an instruction adds."""
    if isinstance(instruction, PauliNoise):
        return instruction.instruction.num_measurements
    if isinstance(instruction, Repeat):
        return instruction.count * sum(map(records_of, instruction.body))
    return int(isinstance(instruction, Measurement | ProductMeasurement | Padding))


def counts(program: Iterable[Instruction]) -> Counts:
    instructions = gates = records = detectors = ticks = observables = 0
    for instruction, times in written(program):
        instructions += times
        if isinstance(instruction, Gate):
            gates += times
        elif isinstance(instruction, Detector):
            detectors += times
        elif isinstance(instruction, Tick):
            ticks += times
        elif isinstance(instruction, Observable):
            observables = max(observables, instruction.index + 1)
        else:
            records += times * records_of(instruction)
    return Counts(instructions, gates, records, detectors, ticks, observables)


def used_qubits(program: Iterable[Instruction]) -> tuple[int, ...]:
    return tuple(sorted({q for instruction, _ in written(program) for q in qubits_of(instruction)}))


def all_gates(program: Iterable[Instruction]) -> list[Gate]:
    """Every turn's gates. A loop without one costs nothing, whatever its count."""
    gates: list[Gate] = []
    for instruction in program:
        if isinstance(instruction, Gate):
            gates.append(instruction)
        elif isinstance(instruction, Repeat) and (body := all_gates(instruction.body)):
            gates += body * instruction.count
    return gates


def all_measurements(program: Iterable[Instruction], record: int = 0) -> Iterator[Measurement]:
    """Every turn's measurements of one qubit, each with its record number."""
    for instruction in program:
        if isinstance(instruction, Measurement):
            yield dataclasses.replace(instruction, record=record)
        elif isinstance(instruction, Repeat) and any(
            isinstance(inner, Measurement) for inner, _ in written(instruction.body)
        ):
            each = sum(map(records_of, instruction.body))
            for turn in range(instruction.count):
                yield from all_measurements(instruction.body, record + turn * each)
        record += records_of(instruction)


def renumbered(program: Iterable[Instruction], number: Mapping[int, int]) -> Program:
    """The same program, with qubit q moved to `number[q]`."""

    def moved(instruction: Instruction) -> Instruction:
        match instruction:
            case Gate(name, qubits, tableau, location):
                return Gate(name, tuple([number[q] for q in qubits]), tableau, location)
            case ProductMeasurement() | Correct():
                qubits = tuple(number[q] for q in instruction.qubits)
                return dataclasses.replace(instruction, qubits=qubits)
            case Measurement() | Reset() | Feedback():
                return dataclasses.replace(instruction, qubit=number[instruction.qubit])
            case PauliNoise(noise, location):
                targets = [
                    stim.target_pauli(number[target.value], target.pauli_type)
                    for target in noise.targets_copy()
                ]
                noise = stim.CircuitInstruction(noise.name, targets, noise.gate_args_copy())
                return PauliNoise(noise, location)
            case Repeat(count, body):
                return Repeat(count, tuple(map(moved, body)))
        return instruction

    return tuple(map(moved, program))
