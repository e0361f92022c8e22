"""Between physical operations and lattice coordinates."""

import numpy as np

from ..gaussian.operation import Gaussian, require_single, trusted
from ..lattice import automorphisms
from ..lattice.action import LatticeGate, base_phases, raw_phases
from ..lattice.code import Code
from ..support import checks
from ..support.errors import InputError
from ..support.numerics import matmul, matvec, namespace

_LARGEST_ENTRY = 2**22


def undeformed(code: Code) -> Code:
    """The code on which discrete choices are made."""
    return Code(code.lattice, code.presentation)


def _scale(code: Code) -> float | None:
    """The factor between the two coordinates, if that is all that differs."""
    plain = code.deformation is None and code.lattice.is_square
    return float(code.lattice.basis[0, 0]) if plain else None


def to_physical(code: Code, gate: LatticeGate) -> Gaussian:
    if scale := _scale(code):
        return trusted(gate.matrix, gate.shift * scale)
    basis = code.to_physical
    return trusted(matmul(basis, gate.matrix, code.to_lattice), matvec(basis, gate.shift))


def to_lattice(code: Code, operation: Gaussian) -> LatticeGate:
    """Lattice coordinates, not yet rounded."""
    if scale := _scale(code):
        return LatticeGate(operation.symplectic, operation.shift / scale)
    inverse = code.to_lattice
    matrix = matmul(inverse, operation.symplectic, code.to_physical)
    return LatticeGate(matrix, matvec(inverse, operation.shift))


def rounded(gate: LatticeGate) -> LatticeGate:
    return LatticeGate(namespace(gate.matrix).round(gate.matrix), gate.shift)


def code_preserving(code: Code, operation: Gaussian) -> LatticeGate | str:
    """The operation in lattice coordinates on the host, or why it leaves the code space."""
    require_single("The operation", operation, code.modes)
    checks.concrete("The code", code.generators)
    parts = [checks.concrete("The operation", x) for x in (operation.symplectic, operation.shift)]
    unit = max(np.finfo(part.dtype).eps for part in parts)
    raw = to_lattice(code, trusted(*(part.astype(float) for part in parts)))
    gate = rounded(LatticeGate(np.asarray(raw.matrix, float), np.asarray(raw.shift, float)))
    lattice, size = code.lattice, max(np.abs(gate.matrix).max(), 1)
    slack = 1e-7 + 16 * unit * size * (size + np.abs(gate.shift).max()) * max(lattice.dims)
    if size > _LARGEST_ENTRY or slack > 0.02:
        raise InputError(
            f"The operation has lattice entries up to {size:.3g}, too large for its floats to fix "
            "its logical action. Give it in float64, or test its factors."
        )
    offset = np.abs(np.asarray(raw.matrix) - gate.matrix)
    whole, form = gate.matrix.astype(np.int64), automorphisms.form(lattice.dims)
    if offset.max() > slack or not np.array_equal(whole.T @ form @ whole, form):
        entry = tuple(map(int, np.unravel_index(offset.argmax(), offset.shape)))
        return f"its matrix moves the lattice: W{list(entry)} is {offset.max():.3g} from an integer"
    excess = (raw_phases(gate, lattice) - base_phases(gate.matrix, lattice)) * lattice.d
    turned = np.abs(excess - np.round(excess))
    if turned.max() > slack:
        return (
            f"its shift changes the phase of canonical stabilizer {turned.argmax()} "
            f"by {turned.max():.3g} of a turn"
        )
    return gate
