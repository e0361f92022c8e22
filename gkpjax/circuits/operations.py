"""Gates given by a matrix or by a body of other gates, and the test of whether they are Clifford.

Matrices follow Qiskit: qubit 0 is the least significant bit of an index.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import stim
from jaxtyping import Complex

from ..support.errors import InputError
from .builder import CircuitBuilder
from .limits import MAX_OPERATIONS

ANGLE_TOLERANCE = 1e-4
MAX_MATRIX_QUBITS = 5

Matrix = Complex[np.ndarray, "dim dim"]


class Rounded(NamedTuple):
    """A Clifford gate, and how far the given gate is from it in radians."""

    tableau: stim.Tableau
    angle: float


class Part(NamedTuple):
    """One line of a body. `location` is empty where the source has nothing to point at."""

    operation: "Operation"
    qubits: tuple[int, ...]
    location: str = ""


class Operation:
    """Something applied to `width` qubits, which expands to `size` gates."""

    size = 1
    depth = 0

    def __init__(self, name: str, width: int) -> None:
        self.name, self.width = name, width

    @functools.cached_property
    def matrix(self) -> Matrix | None:
        """The unitary, or None if there is none or it is too large."""
        return self._matrix() if self.width <= MAX_MATRIX_QUBITS else None

    def _matrix(self) -> Matrix | None:
        return None

    @functools.cached_property
    def clifford(self) -> Rounded | None:
        return None if self.matrix is None else _nearest_clifford(self.matrix)

    @property
    def accepted(self) -> bool:
        return self.width == 0 or self.clifford is not None

    def apply(self, builder: CircuitBuilder, qubits: tuple[int, ...], location: str) -> None:
        if self.width == 0:  # A global phase.
            return
        if self.clifford is None:
            verdict = "is not" if self.matrix is not None else "cannot be shown to be"
            raise InputError(
                f"{self.name!r} ({location}) {verdict} a Clifford gate. Only Clifford gates are "
                "Gaussian on a GKP code; replace it, and if it has a rounded angle, write that "
                f"with pi or to within {ANGLE_TOLERANCE:g} rad."
            )
        builder.gate(self.name, qubits, self.clifford.tableau, location, self.clifford.angle)


class MatrixGate(Operation):
    def __init__(self, name: str, width: int, matrix: Callable[[], Matrix | None]) -> None:
        super().__init__(name, width)
        self._compute = matrix

    def _matrix(self) -> Matrix | None:
        return self._compute()


class Barrier(Operation):
    """An instruction that does nothing to the state, such as a barrier."""

    accepted = True

    def _matrix(self) -> Matrix:
        return np.eye(2**self.width, dtype=complex)

    def apply(self, builder: CircuitBuilder, qubits: tuple[int, ...], location: str) -> None:
        if self.name != "barrier":
            builder.note("Skipped timing instructions", self.name, location)


class Composite(Operation):
    """A body, repeated. It is expanded, unless only the whole is Clifford."""

    def __init__(self, name: str, width: int, parts: Sequence[Part], repetitions: int = 1) -> None:
        super().__init__(name, width)
        self.parts, self.repetitions = parts, repetitions
        # Empty bodies count too, as they take time to walk through.
        self.size = max(1, repetitions * max(1, sum(part.operation.size for part in parts)))
        self.depth = 1 + max((part.operation.depth for part in parts), default=0)

    def _matrix(self) -> Matrix | None:
        total = np.eye(2**self.width, dtype=complex).reshape((2,) * self.width + (-1,))
        for operation, qubits, _ in self.parts:
            if operation.matrix is None:
                return None
            axes, front = [self.width - 1 - q for q in reversed(qubits)], range(len(qubits))
            moved = np.moveaxis(total, axes, front)
            product = operation.matrix @ moved.reshape(len(operation.matrix), -1)
            total = np.moveaxis(product.reshape(moved.shape), front, axes)
        return np.linalg.matrix_power(total.reshape(2**self.width, -1), self.repetitions)

    @functools.cached_property
    def expands(self) -> bool:
        return all(part.operation.accepted for part in self.parts)

    @property
    def accepted(self) -> bool:  # type: ignore[override]
        return self.expands or super().accepted

    def apply(self, builder: CircuitBuilder, qubits: tuple[int, ...], location: str) -> None:
        if not self.expands and self.accepted:
            return super().apply(builder, qubits, location)
        inside = f"in {self.name} at {location}"
        calls = [
            (operation, tuple(qubits[q] for q in local), f"{at}, {inside}" if at else location)
            for operation, local, at in self.parts
        ]
        for _ in range(self.repetitions):
            for operation, targets, at in calls:
                operation.apply(builder, targets, at)

    @functools.cached_property
    def inverse(self) -> "Composite":
        parts = [
            part._replace(operation=power(f"inv @ {part.operation.name}", part.operation, -1))
            for part in reversed(self.parts)
        ]
        return Composite(f"inv @ {self.name}", self.width, parts, self.repetitions)


def power(name: str, base: Operation, exponent: float) -> Operation:
    """`base` to a power, with eigenphases in (-pi, pi] as OpenQASM 3 has them."""
    if isinstance(base, Barrier):
        return base
    if isinstance(base, Composite) and exponent == int(exponent):
        base = base.inverse if exponent < 0 else base
        return Composite(name, base.width, base.parts, base.repetitions * abs(int(exponent)))

    def matrix() -> Matrix | None:
        # A larger exponent would magnify floating-point error in the eigenphases.
        if base.matrix is None or abs(exponent) > MAX_OPERATIONS:
            return None
        diagonal, vectors = scipy.linalg.schur(base.matrix, output="complex")
        phases = np.angle(np.diag(diagonal))
        phases[phases < 1e-12 - np.pi] += 2 * np.pi
        return (vectors * np.exp(1j * exponent * phases)) @ vectors.conj().T

    return _with_size(MatrixGate(name, base.width, matrix), base)


def controlled(name: str, base: Operation, controls: int, state: int) -> Operation:
    """`base`, applied when the `controls` new leading qubits read `state`."""

    def matrix() -> Matrix | None:
        if base.matrix is None:
            return None
        total = np.eye(2 ** (controls + base.width), dtype=complex)
        total[state :: 2**controls, state :: 2**controls] = base.matrix
        return total

    return _with_size(MatrixGate(name, controls + base.width, matrix), base)


def _with_size(gate: Operation, base: Operation) -> Operation:
    """One gate comes out, but finding its matrix takes all the work of `base`."""
    gate.size, gate.depth = base.size, base.depth + 1
    return gate


def _nearest_clifford(unitary: Matrix) -> Rounded | None:
    width = len(unitary).bit_length() - 1
    if not np.isfinite(unitary).all():
        return None
    images, angle = [], 0.0
    for generator in _generators(width):
        image = unitary @ generator @ unitary.conj().T
        pauli = _read_pauli(image, width)
        residual = image - pauli.to_unitary_matrix(endian="little")
        # For a rotation that is off by a small angle, this norm is that angle.
        angle = max(angle, float(np.linalg.norm(residual)) / len(unitary) ** 0.5)
        if angle > ANGLE_TOLERANCE:
            return None
        images.append(pauli)
    tableau = stim.Tableau.from_conjugated_generators(xs=images[:width], zs=images[width:])
    return Rounded(tableau, angle)


@functools.cache
def _generators(width: int) -> list[Matrix]:
    identity = stim.Tableau(width)
    paulis = [output(q) for output in (identity.x_output, identity.z_output) for q in range(width)]
    return [pauli.to_unitary_matrix(endian="little") for pauli in paulis]


def _read_pauli(matrix: Matrix, width: int) -> stim.PauliString:
    """The signed Pauli that `matrix` is close to, if it is close to any."""
    bits = 1 << np.arange(width)
    flips = int(np.argmax(np.abs(matrix[:, 0])))
    xs = (flips & bits) > 0
    zs = (matrix[flips ^ bits, bits] * matrix[flips, 0].conj()).real < 0
    sign = matrix[flips, 0] * (-1j) ** int(np.sum(xs & zs))
    return stim.PauliString.from_numpy(xs=xs, zs=zs, sign=1 if sign.real > 0 else -1)
