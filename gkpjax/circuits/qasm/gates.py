"""The gates that an OpenQASM program can call: Qiskit's standard ones, and its own."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ...support.errors import InputError, import_extra, unknown_name
from ..limits import check_depth, check_qubits
from ..operations import Barrier, Composite, MatrixGate, Operation, Part, controlled, power
from ..qiskit_reader import standard_gates
from .syntax import Origin, kind, written
from .values import Scope

_ALIASES = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp", "gphase": "global_phase"}


class Definition(NamedTuple):
    """`size` and `depth` are known without evaluating the body, and powers can only add to them."""

    angles: int
    width: int
    build: Callable[[tuple[float, ...]], Operation]
    size: int = 1
    depth: int = 0
    # The OpenQASM 3 specification and Qiskit give U, u2 and u3 different global phases.
    disputed_phase: bool = False


@functools.cache
def _standard_definitions() -> dict[str, Definition]:
    legacy = import_extra("qiskit.qasm2", "qasm").LEGACY_CUSTOM_INSTRUCTIONS
    gates = {gate.name: (gate.num_params, gate.num_qubits, gate.constructor) for gate in legacy}
    for name, gate in standard_gates().items():
        gates.setdefault(name, (len(gate.params), gate.num_qubits, gate.base_class))
    gates |= {alias: gates[name] for alias, name in _ALIASES.items()}
    gates["u0"] = (1, 1, lambda _: standard_gates()["id"])

    def define(name: str, angles: int, width: int, constructor: Any) -> Definition:
        def build(values: tuple[float, ...]) -> Operation:
            if name == "delay":
                return Barrier(name, width)
            return MatrixGate(name, width, lambda: constructor(*values).to_matrix())

        return Definition(angles, width, build, disputed_phase=name in ("U", "u", "u2", "u3"))

    return {name: define(name, *gate) for name, gate in gates.items()}


class GateTable:
    def __init__(self) -> None:
        self._definitions = {
            name: definition._replace(build=functools.cache(definition.build))
            for name, definition in _standard_definitions().items()
        }
        self._custom: set[str] = set()
        self._power, self._controlled = functools.cache(power), functools.cache(controlled)
        self.disputed_phases: dict[str, str] = {}

    def find(self, call: Any, location: str) -> Definition:
        name = "gphase" if kind(call) == "QuantumPhase" else written(call.name.name)
        if name not in self._definitions:
            error = unknown_name("gate", name, sorted(self._definitions))
            raise InputError(f"At {location}: {error} Or define it, with a body, before its use.")
        return self._definitions[name]

    def define(self, node: Any, scope: Scope, origin: Origin) -> None:
        name, location = written(node.name.name), origin.of(node)
        if name in self._custom:
            raise InputError(f"The gate {name!r} is defined twice ({location}). Rename one.")
        angles = [angle.name for angle in node.arguments]
        qubits = {qubit.name: (k,) for k, qubit in enumerate(node.qubits)}
        if len({*angles, *qubits}) < len(angles) + len(node.qubits):
            raise InputError(f"The gate {name!r} ({location}) repeats an argument. Rename one.")
        calls = []
        for call in node.body:
            if kind(call) in ("QuantumGate", "QuantumPhase"):
                calls.append((call, self.find(call, origin.of(call)), origin.of(call)))
            elif kind(call) != "QuantumBarrier":
                raise InputError(
                    f"The body of {name!r} may hold only gates and barriers. "
                    f"Move the statement at {origin.of(call)} out of it."
                )
        constants = {k: v for k, v in scope.names.items() if not isinstance(v, tuple | set)}
        outer, standard = Scope(scope.version, constants | qubits), self._definitions.get(name)

        @functools.cache
        def build(values: tuple[float, ...]) -> Operation:
            inner = outer.child(dict(zip(angles, values, strict=True)))
            parts = [part for call in calls for part in self.parts(*call, inner)]
            gate = Composite(name, len(qubits), parts)
            if standard and standard[:2] == (len(angles), len(qubits)):
                return _whole_if_standard(gate, standard.build(values))
            return gate

        called = [definition for _, definition, _ in calls]
        depth = 1 + max((definition.depth for definition in called), default=0)
        check_depth(depth, location)
        size = max(1, sum(definition.size for definition in called))
        disputed = any(definition.disputed_phase for definition in called)
        self._definitions[name] = Definition(len(angles), len(qubits), build, size, depth, disputed)
        self._custom.add(name)

    def operation(
        self, call: Any, definition: Definition, location: str, scope: Scope
    ) -> Operation:
        """The gate in a call, with its parameters and modifiers."""
        arguments = [call.argument] if kind(call) == "QuantumPhase" else call.arguments
        if len(arguments) != definition.angles:
            raise InputError(
                f"The gate at {location} takes {definition.angles} parameter(s), "
                f"not {len(arguments)}. Correct the call."
            )
        gate = definition.build(tuple(float(scope.number(a, location)) for a in arguments))
        for modifier in reversed(call.modifiers):
            gate = self._modify(gate, modifier, scope, location)
            check_depth(gate.depth, location)
            shows_phase = modifier.modifier.name != "inv" and isinstance(gate, MatrixGate)
            if definition.disputed_phase and shows_phase:
                self.disputed_phases.setdefault(gate.name, location)
        return gate

    def parts(self, call: Any, definition: Definition, location: str, scope: Scope) -> list[Part]:
        """One part for each application in a call, which may broadcast over registers."""
        gate = self.operation(call, definition, location, scope)
        operands = [scope.qubits(operand, location) for operand in call.qubits]
        if kind(call) == "QuantumPhase":  # Operands after the controls only say what it acts on.
            operands = operands[: gate.width]
        if len(operands) != gate.width:
            raise InputError(
                f"{gate.name!r} ({location}) acts on {gate.width} qubit(s), not {len(operands)}. "
                "Correct its operands."
            )
        return [Part(gate, qubits, location) for qubits in _broadcast(operands, gate, location)]

    def _modify(self, gate: Operation, modifier: Any, scope: Scope, location: str) -> Operation:
        word, argument = modifier.modifier.name, modifier.argument
        if word == "inv":
            return self._power(f"inv @ {gate.name}", gate, -1)
        if word == "pow":
            exponent = scope.number(argument, location)
            return self._power(f"pow({exponent}) @ {gate.name}", gate, exponent)
        controls = scope.integer(argument, location) if argument else 1
        check_qubits(controls, location)
        if controls < 1:
            raise InputError(f"{word}({controls}) at {location} needs at least one control.")
        name = f"{word}({controls}) @ {gate.name}" if argument else f"{word} @ {gate.name}"
        return self._controlled(name, gate, controls, 2**controls - 1 if word == "ctrl" else 0)


def _whole_if_standard(gate: Composite, standard: Operation) -> Operation:
    """Exporters spell out gates such as iswap and rzz, which should still be one gate each."""
    ours, theirs = gate.clifford, standard.clifford
    if ours and theirs and ours.tableau == theirs.tableau:
        return MatrixGate(gate.name, gate.width, lambda: gate.matrix)
    return gate


def _broadcast(
    operands: list[tuple[int, ...]], gate: Operation, location: str
) -> list[tuple[int, ...]]:
    lengths = {len(operand) for operand in operands} - {1}
    if len(lengths) > 1:
        raise InputError(
            f"{gate.name!r} ({location}) is given registers of sizes {sorted(lengths)}. "
            "Use registers of one size."
        )
    count = lengths.pop() if lengths else 1
    rows = [tuple(operand[k % len(operand)] for operand in operands) for k in range(count)]
    if any(len(set(row)) < len(row) for row in rows):
        raise InputError(f"{gate.name!r} ({location}) is given a qubit twice. Use distinct qubits.")
    return rows
