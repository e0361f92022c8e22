"""The gates that an OpenQASM program can call: those of its libraries, and its own."""

import functools
from typing import Any

import numpy as np

from ...support.errors import InputError, unknown_name
from ..limits import check_depth, check_qubits
from ..operations import Composite, MatrixGate, Operation, Part, controlled, power
from .libraries import SPECIFIED_U, Definition, built_in, standard_definitions
from .syntax import Origin, Program, kind, written
from .values import Scope, Single

# Two gates that agree at angles with no simple relation are taken to agree at all angles.
_GENERIC_ANGLES = (0.37, 0.91, 1.43, 2.11)
_MAX_COMPARED_SIZE = 100


class GateTable:
    def __init__(self, program: Program) -> None:
        self._definitions = {name: _cached(gate) for name, gate in built_in(program).items()}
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
        own = self._definition(node, scope, origin)
        self._definitions[name] = self._recognised(node, own, scope, origin) or own
        self._custom.add(name)

    def _recognised(
        self, node: Any, own: Definition, scope: Scope, origin: Origin
    ) -> Definition | None:
        """The standard gate of this name, if the body is one of its published definitions.

        Those are written for either global phase of U, and some have pow(1/2) for a square root.
        One that holds only with the specification's phase shows that the file means that phase.
        """
        standard = standard_definitions().get(written(node.name.name))
        if scope.version == 2 or not standard or standard[:2] != own[:2]:
            return None
        angles, before = _GENERIC_ANGLES[: own.angles], self._definitions["U"]
        if own.size > _MAX_COMPARED_SIZE or "U" in self._custom:
            return None
        noticed, matches = dict(self.disputed_phases), []
        for u in standard_definitions()["U"], SPECIFIED_U:
            self._definitions["U"] = u
            try:
                gate = self._definition(node, Scope(2, scope.names), origin).build(angles)
                matches.append(gate.size <= _MAX_COMPARED_SIZE and _same(gate, standard, angles))
            except InputError:
                matches.append(False)
        self._definitions["U"] = _cached(SPECIFIED_U) if matches == [False, True] else before
        self.disputed_phases = noticed
        return _cached(standard._replace(disputed_phase=False)) if any(matches) else None

    def _definition(self, node: Any, scope: Scope, origin: Origin) -> Definition:
        name, location = written(node.name.name), origin.of(node)
        angles = [angle.name for angle in node.arguments]
        qubits = {qubit.name: Single([k]) for k, qubit in enumerate(node.qubits)}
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
        outer, standard = Scope(scope.version, constants | qubits), standard_definitions().get(name)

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
        return Definition(len(angles), len(qubits), build, size, depth, disputed)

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
        if not definition.width:  # For a phase, operands after the controls say what it acts on.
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


def _cached(definition: Definition) -> Definition:
    return definition._replace(build=functools.cache(definition.build))


def _same(gate: Operation, standard: Definition, angles: tuple[float, ...]) -> bool:
    ours, theirs = gate.matrix, standard.build(angles).matrix
    return ours is not None and theirs is not None and np.allclose(ours, theirs, 0, 1e-12)


def _whole_if_standard(gate: Composite, standard: Operation) -> Operation:
    """Exporters spell out gates such as iswap and rzz, which should still be one gate each."""
    ours, theirs = gate.clifford, standard.clifford
    if ours and theirs and ours.tableau == theirs.tableau:
        return MatrixGate(gate.name, gate.width, lambda: gate.matrix)
    return gate


def _broadcast(
    operands: list[tuple[int, ...]], gate: Operation, location: str
) -> list[tuple[int, ...]]:
    lengths = {len(operand) for operand in operands if not isinstance(operand, Single)}
    if len(lengths) > 1:
        raise InputError(
            f"{gate.name!r} ({location}) is given registers of sizes {sorted(lengths)}. "
            "Use registers of one size, or index one to give a single qubit."
        )
    count = lengths.pop() if lengths else 1
    rows = [tuple(operand[k % len(operand)] for operand in operands) for k in range(count)]
    if any(len(set(row)) < len(row) for row in rows):
        raise InputError(f"{gate.name!r} ({location}) is given a qubit twice. Use distinct qubits.")
    return rows
