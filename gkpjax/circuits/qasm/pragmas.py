"""Pragmas. Braket writes a gate that is given by its matrix as one."""

import re

import numpy as np

from ...support.errors import InputError
from ..matrices import Matrix
from ..operations import MatrixGate
from ..sequencer import Sequencer
from .syntax import parse_expression
from .values import Scope

_UNITARY = re.compile(r"braket\s+unitary\s*\(\s*\[\s*(\[.*\])\s*\]\s*\)(.*?);?\s*")


def read_pragma(command: str, scope: Scope, sequencer: Sequencer, location: str) -> None:
    words = re.findall(r"\w+", command)[:3]
    if words[:2] == ["braket", "unitary"]:
        _apply_unitary(command, scope, sequencer, location)
    elif words[:2] == ["braket", "noise"]:
        sequencer.note("Skipped noise", words[-1], location)
    else:
        sequencer.note("Skipped annotations", " ".join(["pragma", *words]), location)


def _apply_unitary(command: str, scope: Scope, sequencer: Sequencer, location: str) -> None:
    match = _UNITARY.fullmatch(command.strip())
    operands = [parse_expression(text) for text in match[2].split(",")] if match else []
    qubits = [qubit for operand in operands for qubit in scope.qubits(operand, location)]
    matrix = _unitary(match[1]) if match else None
    if matrix is None or len(matrix) != 2 ** len(qubits) or len(set(qubits)) < len(qubits):
        raise InputError(
            f"The unitary pragma at {location} must give a unitary matrix of 2^n rows, and then n "
            "distinct qubits. Correct it, or write it as gates."
        )
    # Braket's first qubit is the most significant.
    gate = MatrixGate("unitary", len(qubits), lambda: matrix)
    gate.apply(sequencer, tuple(reversed(qubits)), location)


def _unitary(text: str) -> Matrix | None:
    rows = re.findall(r"\[([^\[\]]*)\]", re.sub(r"\s", "", text).replace("im", "j"))
    try:
        matrix = np.array([[complex(entry) for entry in row.split(",")] for row in rows])
    except ValueError:
        return None
    if matrix.shape != (len(rows), len(rows)) or not np.isfinite(matrix).all():
        return None
    return matrix if np.allclose(matrix @ matrix.conj().T, np.eye(len(rows)), 0, 1e-4) else None
