"""Reads OpenQASM 2 and 3 in two passes: one counts the gates, the next expands them.

Qiskit's importers are not used, because they drop line numbers and allocate before any limit
can be checked.
"""

import re
from pathlib import Path
from typing import Any

from ...support.errors import InputError
from ..builder import CircuitBuilder, feed_forward
from ..circuit import Circuit
from ..limits import check_depth, check_operations, check_qubits
from .gates import GateTable
from .syntax import Origin, Program, kind, parse_program, written
from .values import PENDING, Pending, Scope

_CONDITIONS = {"BranchingStatement": "if", "WhileLoop": "while", "SwitchStatement": "switch"}


def read_qasm(text: str, folder: Path) -> Circuit:
    """`folder` is where included files are looked for."""
    program = parse_program(text, folder)
    builder, labels = CircuitBuilder(), _Pass(None).run(program)
    _Pass(builder).run(program)
    return builder.finish(len(labels), labels.__getitem__)


class _Pass:
    """Without a builder, a pass only declares names and checks the limits."""

    def __init__(self, builder: CircuitBuilder | None) -> None:
        self.builder = builder
        self.gates = GateTable()
        self.labels: list[str] = []

    def run(self, program: Program) -> list[str]:
        """Walk the program, and return the labels of its qubits."""
        physical: set[int] = set()
        self.block(program.statements, Scope(program.version, {"$": physical}), "", 0)
        if physical and self.labels:
            raise InputError("The circuit mixes declared qubits with $ qubits. Use one kind.")
        for name, location in self.gates.disputed_phases.items():
            self.note(
                "Took Qiskit's global phase for U, u2 and u3, not OpenQASM 3's, in", name, location
            )
        return self.labels or [f"${k}" for k in range(max(physical, default=-1) + 1)]

    def note(self, notice: str, name: str, location: str) -> None:
        if self.builder:
            self.builder.note(notice, name, location)

    def block(self, body: list[tuple[Any, Origin]], scope: Scope, inside: str, depth: int) -> int:
        size = 0
        for node, origin in body:
            location = origin.of(node) + inside
            # In a loop, even a statement that adds no gate takes time.
            size += max(self.statement(node, origin, scope, location, depth), 1 if depth else 0)
            check_operations(size, location)
        return size

    def statement(self, node: Any, origin: Origin, scope: Scope, location: str, depth: int) -> int:
        """Carry out a statement, and return the number of gates that it expands to."""
        match kind(node):
            case "QuantumGate" | "QuantumPhase":
                return self.call(node, scope, location)
            case "ForInLoop":
                return self.loop(node, origin, scope, location, depth + 1)
            case "Box" | "CompoundStatement":
                check_depth(depth + 1, origin.of(node))
                body = node.body if kind(node) == "Box" else node.statements
                inside = location.removeprefix(origin.of(node))
                return self.block([(n, origin) for n in body], scope.child({}), inside, depth + 1)
            case "QuantumReset":
                qubits = scope.qubits(node.qubits, location)
                if self.builder:
                    for qubit in qubits:
                        self.builder.reset("reset", qubit, location)
                return len(qubits) if depth else 0
            case "QuantumMeasurementStatement":
                self.measure(node.measure, scope, location)
            case "QubitDeclaration":
                self.declare_qubits(node, scope, location)
            case "ClassicalDeclaration" | "ConstantDeclaration" | "IODeclaration":
                self.declare_variable(node, scope, location)
            case "AliasStatement":
                scope.names[node.target.name] = scope.qubits(node.value, location)
            case "QuantumGateDefinition":
                self.gates.define(node, scope, origin)
            case "DelayInstruction":
                self.note("Skipped timing instructions", "delay", location)
            case "Pragma":
                self.note("Skipped annotations", "pragma", location)
            case "QuantumBarrier" | "SubroutineDefinition" | "ExternDeclaration":
                pass
            case condition if condition in _CONDITIONS:
                raise feed_forward(_conditional_name(node), location)
            case other if self.builder:  # Left to the second pass, so feed-forward is named first.
                raise _unsupported(node, other, location)
        return 0

    def call(self, node: Any, scope: Scope, location: str) -> int:
        definition = self.gates.find(node, location)
        powers = any(modifier.modifier.name == "pow" for modifier in node.modifiers)
        if self.builder is None:
            count = max((len(scope.qubits(q, location)) for q in node.qubits), default=1)
            check_operations(definition.size, location)
            if not (powers and definition.depth):
                return count * definition.size
            return count * self.gates.operation(node, definition, location, scope).size
        parts = self.gates.parts(node, definition, location, scope)
        size = sum(part.operation.size for part in parts)
        check_operations(size, location)
        for operation, qubits, _ in parts:
            operation.apply(self.builder, qubits, location)
        return size

    def loop(self, node: Any, origin: Origin, scope: Scope, location: str, depth: int) -> int:
        check_depth(depth, origin.of(node))
        values = scope.values(node.set_declaration, location)
        body = [(statement, origin) for statement in node.block]

        def iteration(value: Any) -> int:
            inner = scope.child({node.identifier.name: value})
            return max(1, self.block(body, inner, f", in the for loop at {location}", depth))

        if self.builder is None and values:
            try:
                return len(values) * iteration(PENDING)
            except Pending:
                pass
        size = 0
        for value in values:
            size += iteration(float(value) if kind(node.type) == "FloatType" else value)
            check_operations(size, location)
        return size

    def measure(self, node: Any, scope: Scope, location: str) -> None:
        for qubit in scope.qubits(node.qubit, location):
            if self.builder:
                self.builder.measure("measure", qubit, location)

    def declare_qubits(self, node: Any, scope: Scope, location: str) -> None:
        name, first = written(node.qubit.name), len(self.labels)
        size = scope.integer(node.size, location) if node.size else 1
        if node.qubit.name in scope.names:
            raise InputError(f"{name!r} is declared twice ({location}). Rename one.")
        if size < 0:
            raise InputError(f"The register {name!r} ({location}) has size {size}. Correct it.")
        check_qubits(first + size, location)
        scope.names[node.qubit.name] = tuple(range(first, first + size))
        self.labels += [f"{name}[{k}]" for k in range(size)] if node.size else [name]

    def declare_variable(self, node: Any, scope: Scope, location: str) -> None:
        name, initial = node.identifier.name, getattr(node, "init_expression", None)
        value: object = None
        if isinstance(scope.names.get(name), tuple):
            raise InputError(f"{written(name)!r} is declared twice ({location}). Rename one.")
        if kind(initial) == "QuantumMeasurement":
            self.measure(initial, scope, location)
        elif initial is not None:
            try:
                value = scope.typed(node.type, initial, location)
            except Pending:
                value = PENDING
            if value is None and self.builder and kind(initial) == "FunctionCall":
                raise _unsupported(initial, "FunctionCall", location)
        scope.names[name] = value


def _conditional_name(node: Any) -> str:
    word = repr(_CONDITIONS[kind(node)])
    body = getattr(node, "if_block", None) or getattr(node, "block", [])
    gates = [written(statement.name.name) for statement in body if kind(statement) == "QuantumGate"]
    return f"{gates[0]!r} under {word}" if gates else word


def _unsupported(node: Any, description: str, location: str) -> InputError:
    value = getattr(node, "rvalue", getattr(node, "expression", node))
    if kind(value) == "FunctionCall":
        return InputError(
            f"The call of the subroutine {value.name.name!r} ({location}) is not supported. "
            "Write it as a gate, with its measurements outside."
        )
    words = re.sub(r"(?<=.)([A-Z])", r" \1", description).lower()
    return InputError(
        f"The {words} at {location} is not supported. Use gates, for loops, constants, "
        "initial resets and final measurements."
    )
