"""Reads Stim circuits. Stim parses each line; blocks are tracked here to keep line numbers."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import cast

import stim

from ..support.errors import InputError
from .builder import CircuitBuilder, feed_forward
from .circuit import Basis, Circuit
from .limits import check_depth, check_operations, check_qubits

_BRACE = re.compile(r"\s*(?:\}|REPEAT(?:\[[^\]]*\])?\s+(\d{1,100})\s*\{)", re.IGNORECASE)
_NAME = re.compile(r"\s*(\w*)")
_NON_CLIFFORD = {"T", "T_DAG", "CCX", "CCZ", "CSWAP", "CS", "CH", "TOFFOLI"}
_NOISE = "Skipped noise"

Step = Callable[[CircuitBuilder, str], None]


@dataclass
class _Line:
    """What one line of text does, wherever it stands."""

    steps: list[Step] = field(default_factory=list)
    notes: list[tuple[str, str, str]] = field(default_factory=list)
    qubits: int = 0


@dataclass
class _Block:
    repetitions: int
    location: str
    body: list["_Block | tuple[list[Step], str]"] = field(default_factory=list)
    size: int = 0

    def run(self, builder: CircuitBuilder) -> None:
        for _ in range(self.repetitions):
            for item in self.body:
                if isinstance(item, _Block):
                    item.run(builder)
                else:
                    for step in item[0]:
                        step(builder, item[1])


def read_stim(text: str) -> Circuit:
    blocks = [_Block(1, "")]
    lines: dict[str, _Line] = {}
    for number, source in enumerate(text.split("\n"), start=1):
        start = 0
        while brace := _BRACE.match(source, start):
            _open_or_close(blocks, brace[1], f"line {number}")
            start = brace.end()
        source, block = source[start:], blocks[-1]
        location = f"line {number}" + (f", in {block.location}" if block.location else "")
        if source not in lines:
            lines[source] = _read_line(source, location)
        if steps := lines[source].steps:
            block.body.append((steps, location))
            block.size += len(steps)
            check_operations(block.size, location)
    if len(blocks) > 1:
        raise InputError(f"No '}}' closes {blocks[-1].location}. Add it on a line of its own.")
    builder = CircuitBuilder([str(q) for q in range(max(line.qubits for line in lines.values()))])
    for line in lines.values():
        for note in line.notes:
            builder.note(*note)
    blocks[0].run(builder)
    return builder.finish()


def _open_or_close(blocks: list[_Block], repetitions: str | None, location: str) -> None:
    if repetitions is not None:
        if int(repetitions) == 0:
            raise InputError(f"Stim does not allow REPEAT 0 ({location}). Remove the block.")
        check_depth(len(blocks), location)
        blocks.append(_Block(int(repetitions), f"the REPEAT at {location}"))
    elif len(blocks) == 1:
        raise InputError(f"The '}}' at {location} closes no REPEAT. Remove it.")
    elif (block := blocks.pop()).size:  # A block of noise alone is never looped over.
        blocks[-1].body.append(block)
        blocks[-1].size += block.size * block.repetitions
        check_operations(blocks[-1].size, block.location)


def _read_line(source: str, location: str) -> _Line:
    name = cast(re.Match, _NAME.match(source))[1]
    try:
        # Without the newline, Stim does not notice the end of an unclosed tag.
        parsed = stim.Circuit(source + "\n")
    except (ValueError, IndexError) as error:
        if name.upper() in _NON_CLIFFORD:
            raise InputError(f"{name!r} ({location}) is not a Clifford gate. Remove it.") from None
        raise InputError(
            f"Invalid Stim at {location}, {source.strip()[:60]!r}: "
            f"{str(error).rstrip('.')[:200]}. Correct that line."
        ) from None
    line = _Line()
    if not len(parsed):
        return line
    instruction = parsed[0]
    data = stim.gate_data(instruction.name)
    if data.name != "MPAD":  # Its targets are bits.
        line.qubits = parsed.num_qubits
        check_qubits(line.qubits, location)
    measures = data.produces_measurements and not data.name.startswith(("HERALDED", "MPAD"))
    if data.is_unitary or data.is_reset or measures:
        line.steps = list(_steps(instruction, name, location))
        if any(instruction.gate_args_copy()):
            line.notes.append((_NOISE, f"the flip probability of {name}", location))
        if instruction.tag:
            line.notes.append(("Ignored the tags of", name, location))
    else:
        noise = data.is_noisy_gate or data.name.endswith("ERROR")
        line.notes.append((_NOISE if noise else "Skipped annotations", name, location))
    return line


def _steps(instruction: stim.CircuitInstruction, name: str, location: str) -> Iterator[Step]:
    data = stim.gate_data(instruction.name)
    for group in instruction.target_groups():
        if any(target.qubit_value is None for target in group):
            control = "sweep" if any(t.is_sweep_bit_target for t in group) else "rec"
            raise feed_forward(f"{name!r} with a {control}[] control", location)
        qubits = tuple(target.value for target in group)
        if data.takes_pauli_targets:
            yield from _product_steps(data.name, group, name, location)
        elif data.is_unitary:
            yield _gate(name, qubits, _named_tableau(data.name))
        else:
            basis = data.name[-1] if data.name[-1] in "XY" else "Z"
            if data.produces_measurements:
                yield _measurement(name, qubits, basis, group[0].is_inverted_result_target)
            else:
                yield _reset(name, qubits[0], basis)


def _product_steps(
    gate: str, group: list[stim.GateTarget], name: str, location: str
) -> Iterator[Step]:
    """MPP, SPP or SPP_DAG on one Pauli product, which may name a qubit more than once."""
    qubits = tuple(dict.fromkeys(target.value for target in group))
    product = stim.PauliString(len(qubits))
    for target in group:
        product *= stim.PauliString(f"{target.pauli_type}{qubits.index(target.value)}")
        product *= -1 if target.is_inverted_result_target else 1
    if product.sign.imag:
        raise InputError(f"The product in {name!r} ({location}) is not Hermitian. Correct it.")
    support = product.pauli_indices()
    if gate != "MPP":
        yield _gate(name, qubits, _product_phase(gate, str(product)))
    elif support:
        measured = tuple(qubits[k] for k in support)
        yield _measurement(name, measured, "_XYZ"[product[support[0]]], product.sign == -1)
    else:
        yield lambda builder, at: builder.note("Skipped measurements of the identity", name, at)


@functools.cache
def _named_tableau(name: str) -> stim.Tableau:
    return stim.Tableau.from_named_gate(name)


@functools.lru_cache(maxsize=256)
def _product_phase(gate: str, product: str) -> stim.Tableau:
    pauli = stim.PauliString(product)
    circuit = stim.Circuit(f"I {len(pauli) - 1}")
    if pauli.weight:
        circuit.append(gate, stim.target_combined_paulis(pauli))
    return circuit.to_tableau()


def _gate(name: str, qubits: tuple[int, ...], tableau: stim.Tableau) -> Step:
    return lambda builder, at: builder.gate(name, qubits, tableau, at)


def _reset(name: str, qubit: int, basis: str) -> Step:
    return lambda builder, at: builder.reset(name, qubit, at, cast(Basis, basis))


def _measurement(name: str, qubits: tuple[int, ...], basis: str, inverted: bool) -> Step:
    if len(qubits) > 1:
        return lambda builder, at: builder.measure_jointly(name, qubits, at)
    return lambda builder, at: builder.measure(name, qubits[0], at, cast(Basis, basis), inverted)
