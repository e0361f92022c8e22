"""Writes circuits in Stim's language."""

import functools
from collections.abc import Iterable, Iterator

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
    Repeat,
    Reset,
    ShiftCoordinates,
    Tick,
)


def to_stim(program: Iterable[Instruction]) -> stim.Circuit:
    """The same circuit, with the same records and with its loops as REPEAT blocks."""
    # Stim parses text far faster than it appends instructions from Python.
    return stim.Circuit("\n".join(stim_lines(program)))


def stim_text(circuit: stim.Circuit) -> str:
    """The lines of `str(circuit)`, but with every digit of their arguments."""
    lines = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            lines += [f"REPEAT {item.repeat_count} {{", stim_text(item.body_copy()), "}"]
        else:
            lines.append(_exact(item))
    return "\n".join(lines)


def _exact(instruction: stim.CircuitInstruction) -> str:
    """Stim prints only six digits of an argument. Targets hold no parentheses, but a tag may."""
    text, arguments = str(instruction), instruction.gate_args_copy()
    if not arguments:
        return text
    return text[: text.rindex("(")] + _arguments(arguments) + text[text.rindex(")") + 1 :]


def stim_lines(program: Iterable[Instruction]) -> Iterator[str]:
    # Each entry holds the tableau that it is keyed on, so that the id is never recycled.
    templates: dict[int, tuple[stim.Tableau, str]] = {}
    for instruction in program:
        match instruction:
            case Gate(_, qubits, tableau):
                if id(tableau) not in templates:
                    templates[id(tableau)] = tableau, _template(tableau)
                yield templates[id(tableau)][1].format(*qubits)
            case Measurement(qubit, basis, inverted):
                yield f"M{basis}{_flip(instruction.flip)} {'!' * inverted}{qubit}"
            case ProductMeasurement(qubits, bases, inverted):
                product = "*".join(f"{b}{q}" for b, q in zip(bases, qubits, strict=True))
                yield f"MPP{_flip(instruction.flip)} {'!' * inverted}{product}"
            case Padding(value):
                yield f"MPAD{_flip(instruction.flip)} {value:d}"
            case Reset(qubit, basis):
                yield f"R{basis} {qubit}"
            case Feedback(pauli, qubit, record):
                yield f"C{pauli} rec[{record}] {qubit}"
            case Correct(qubits):
                yield f"I[correct] {' '.join(map(str, qubits))}"
            case Tick():
                yield "TICK"
            case Detector(records, coordinates):
                yield f"DETECTOR{_arguments(coordinates)} {_references(records)}"
            case Observable(index, records):
                yield f"OBSERVABLE_INCLUDE({index}) {_references(records)}"
            case ShiftCoordinates(offsets):
                yield f"SHIFT_COORDS{_arguments(offsets)}"
            case PauliNoise(noise):
                yield _exact(noise)
            case Repeat(count, body):
                yield from (f"REPEAT {count} {{", *stim_lines(body), "}")
            case _:
                raise TypeError(f"{instruction!r} is not an instruction of a circuit.")


def _arguments(values: Iterable[float]) -> str:
    text = ",".join(repr(float(value)) for value in values)
    return f"({text})" if text else ""


def _flip(probability: float) -> str:
    return _arguments([probability] if probability else [])


def _references(records: Iterable[int]) -> str:
    return " ".join(f"rec[{record}]" for record in records)


@functools.cache
def _gate_names() -> dict[str, str]:
    return {
        str(data.tableau): name
        for name, data in stim.gate_data().items()
        if data.is_unitary and not data.takes_pauli_targets
    }


def _template(tableau: stim.Tableau) -> str:
    """Stim's text for a gate, with {k} in place of its qubit k."""
    if name := _gate_names().get(str(tableau)):
        lines = [(name, list(range(len(tableau))))]
    else:
        lines = [(i.name, [t.value for t in i.targets_copy()]) for i in tableau.to_circuit()]
    return "\n".join(f"{name} {' '.join(f'{{{q}}}' for q in qubits)}" for name, qubits in lines)
