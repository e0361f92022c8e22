"""Evaluates the constant expressions and qubit operands of an OpenQASM program."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ...support.errors import InputError
from ..builder import unbound_parameter
from ..limits import check_operations, check_qubits
from .syntax import kind, parse_expression, written

_CONSTANTS = {
    **dict.fromkeys(["pi", "π"], math.pi),
    **dict.fromkeys(["tau", "τ"], math.tau),
    **dict.fromkeys(["euler", "ℇ"], math.e),
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "sqrt", "floor")},
    **{f"{arc}{f}": getattr(math, f"a{f}") for f in ("sin", "cos", "tan") for arc in ("a", "arc")},
    **dict.fromkeys(["ln", "log"], math.log),
    "ceiling": math.ceil,
    "mod": operator.mod,
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "%": operator.mod}


class Pending(Exception):
    """Raised while counting gates, when the count depends on a loop variable."""


PENDING = object()


@dataclass
class Scope:
    """Names in view: a number, a tuple of qubits, PENDING, or None for a value not known.

    Outside gate bodies, the name "$" holds the set of physical qubits seen so far.
    """

    version: int
    names: dict[str, Any] = field(default_factory=dict)

    def child(self, names: dict[str, Any]) -> "Scope":
        return replace(self, names=self.names | names)

    def number(self, node: Any, location: str, *, index: bool = False) -> float:
        try:
            value = self._evaluate(node, location, index)
            if math.isfinite(value):
                return value
        except InputError:
            raise
        except (ArithmeticError, ValueError, TypeError):
            pass
        raise InputError(f"An expression at {location} has no finite real value. Correct it.")

    def integer(self, node: Any, location: str) -> int:
        value = self.number(node, location, index=True)
        if value != int(value):
            raise InputError(f"{value} ({location}) must be an integer. Correct it.")
        return int(value)

    def typed(self, declared: Any, node: Any, location: str) -> float | None:
        """The value that a variable of type `declared` takes from an expression."""
        if kind(declared) in ("IntType", "UintType"):
            value = int(self.number(node, location, index=True))
            bits = min(64, self.integer(declared.size, location)) if declared.size else 64
            lowest = 0 if kind(declared) == "UintType" else -(2 ** (bits - 1))
            if not lowest <= value < lowest + 2**bits:
                raise InputError(f"{value} ({location}) does not fit its type. Use a wider one.")
            return value
        if kind(declared) == "FloatType":
            return float(self.number(node, location))
        if kind(declared) != "AngleType":
            return None
        steps = 2 ** min(52, self.integer(declared.size, location) if declared.size else 52)
        return round(self.number(node, location) / math.tau % 1 * steps) % steps / steps * math.tau

    def _evaluate(self, node: Any, location: str, index: bool) -> Any:
        if isinstance(node, str):
            text, node = node, parse_expression(node)
            if node is None:
                raise InputError(f"Invalid OpenQASM at {location}, {text[:60]!r}. Correct it.")
        match kind(node):
            case "IntegerLiteral" | "FloatLiteral":
                return node.value
            case "Identifier":
                value = self.names.get(node.name, _CONSTANTS.get(node.name))
                if value is PENDING:
                    raise Pending
                if value is None:
                    raise unbound_parameter(written(node.name), location)
                return value
            case "UnaryExpression" if node.op.name == "-":
                return -self._evaluate(node.expression, location, index)
            case "BinaryExpression" if node.op.name in (*_OPERATORS, "/", "**"):
                left, right = (self._evaluate(n, location, index) for n in (node.lhs, node.rhs))
                return self._combine(node.op.name, left, right, location, index)
            case "FunctionCall" if node.name.name in _FUNCTIONS:
                arguments = (self._evaluate(n, location, index) for n in node.arguments)
                return _FUNCTIONS[node.name.name](*arguments)
            case "Cast" if (value := self.typed(node.type, node.argument, location)) is not None:
                return value
        raise InputError(
            f"An expression at {location} is not supported. Use numbers, constants, "
            "+ - * / % ** and the standard functions."
        )

    def _combine(self, sign: str, left: Any, right: Any, location: str, index: bool) -> Any:
        integers = isinstance(left, int) and isinstance(right, int)
        if sign == "**":
            value = math.pow(left, right)  # Overflows at once, where integers would grow for ever.
            return left**right if integers and right >= 0 else value
        if sign != "/":
            return _OPERATORS[sign](left + 0, right + 0)  # Adding 0 refuses tuples of qubits.
        if not integers or self.version == 2:
            return left / right
        if left % right and not index:
            raise InputError(
                f"{left}/{right} ({location}) is ambiguous, as OpenQASM 3 rounds a quotient of "
                f"integers. Write {left}.0/{right}, or the integer that you mean."
            )
        return int(left / right)

    def values(self, node: Any, location: str, length: int | None = None) -> Sequence[int]:
        """The members of a set or of an inclusive range; `length` is that of a sliced register."""
        if kind(node) == "DiscreteSet":
            return [self.integer(value, location) for value in node.values]
        if kind(node) != "RangeDefinition":
            raise InputError(f"The loop at {location} is not supported. Use a range or a set.")
        step = self.integer(node.step, location) if node.step else 1
        if step == 0 or (length is None and None in (node.start, node.end)):
            raise InputError(f"The range at {location} never ends. Give it ends and a step.")
        first, last = (0, -1) if step > 0 else (-1, 0)
        start = self.integer(node.start, location) if node.start else first
        end = self.integer(node.end, location) if node.end else last
        if length is not None:
            start, end = (k + length if -length <= k < 0 else k for k in (start, end))
        check_operations((end - start) // step + 1, location)
        return range(start, end + (1 if step > 0 else -1), step)

    def qubits(self, node: Any, location: str) -> tuple[int, ...]:
        match kind(node):
            case "Identifier" if node.name.startswith("$") and "$" in self.names:
                check_qubits(int(node.name[1:]) + 1, location)
                self.names["$"].add(int(node.name[1:]))
                return (int(node.name[1:]),)
            case "Identifier" if isinstance(self.names.get(node.name), tuple):
                return self.names[node.name]
            case "Identifier":
                raise InputError(
                    f"{written(node.name)!r} ({location}) is not a qubit or a quantum register. "
                    "Declare it before its first use."
                )
            case "Concatenation":
                joined = self.qubits(node.lhs, location) + self.qubits(node.rhs, location)
                check_qubits(len(joined), location)
                return joined
            case "IndexedIdentifier":
                register, indices = self.qubits(node.name, location), node.indices
            case "IndexExpression":
                register, indices = self.qubits(node.collection, location), [node.index]
            case _:
                raise InputError(f"An operand at {location} is not a qubit. Correct it.")
        for index in indices:
            register = self._select(register, index, location)
        return register

    def _select(self, register: tuple[int, ...], index: Any, location: str) -> tuple[int, ...]:
        if isinstance(index, list):
            if len(index) != 1:
                raise InputError(f"A register takes one index ({location}). Write [{{0, 1}}].")
            index = index[0]
        if kind(index) in ("DiscreteSet", "RangeDefinition"):
            positions = self.values(index, location, len(register))
        else:
            try:
                positions = [self.integer(index, location)]
            except Pending:  # For the count, any one qubit will do.
                return (0,)
        for position in positions:
            if not -len(register) <= position < len(register):
                raise InputError(
                    f"Index {position} ({location}) is outside a register of {len(register)} "
                    "qubit(s). Indices start at 0, and a range includes its end."
                )
        return tuple(register[position] for position in positions)
