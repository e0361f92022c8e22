"""Where a circuit's qubits sit in a code, and exact operations on a few of its summands.

A site is one summand of the code: a mode of the square code, or two modes of the tesseract.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...circuits.instructions import Gate
from ...clifford.gates import embedded, implement
from ...clifford.logical import from_tableau
from ...lattice.action import LatticeGate, phases, with_phases
from ...lattice.automorphisms import phase_space_indices
from ...lattice.code import Code, direct_sum, require_code, with_transform
from ...lattice.lattice import Lattice
from ...lifts.descent import physical
from ...support import checks
from ...support.errors import InputError

# Larger patches take too much memory to keep many of them.
_FEW_SITES = 32


class Patch(NamedTuple):
    """Some sites as a code of their own. `rows` are their lattice coordinates in the whole code."""

    sites: tuple[int, ...]
    modes: tuple[int, ...]
    rows: Int[np.ndarray, " dim"]
    lattice: Lattice

    def inside(self, larger: "Patch") -> Int[np.ndarray, " dim"]:
        return np.searchsorted(larger.rows, self.rows)


class Move(NamedTuple):
    """An operation on a patch, in its lattice coordinates."""

    patch: Patch
    gate: LatticeGate

    def on(self, larger: Patch) -> LatticeGate:
        where, wide = self.patch.inside(larger), LatticeGate.identity(larger.lattice)
        wide.matrix[where[:, None], where], wide.shift[where] = self.gate.matrix, self.gate.shift
        return wide


def code_of(lattice: Lattice) -> Code:
    """The code with this canonical basis, and so with these logical labels."""
    presented = with_transform(lattice.basis, np.eye(len(lattice.basis)), lattice.gauge)
    return Code(lattice, presented.presentation)


def fill(code: Code, qubits: int) -> Code:
    """Enough copies of a code of qubits, with any deformation made part of its lattice."""
    lattice = require_code(code)
    held = len(lattice.logical_dims)
    if set(lattice.logical_dims) != {2}:
        raise InputError(
            f"Circuits act on qubits, but this code has divisors {code.divisors}. "
            "Use a code of qubits, such as square, hexagonal, tesseract or d4."
        )
    if not qubits:
        raise InputError("The circuit has no qubits, so there is nothing to compile.")
    if qubits % held:
        raise InputError(
            f"The circuit has {qubits} qubit(s) and the code holds {held}, so its copies do not "
            "fit. Use a one-qubit code, or one with as many qubits as the circuit."
        )
    if qubits // held * code.modes > checks.MAX_MODES:
        raise InputError(
            f"{qubits:,} qubits of this code need {qubits // held * code.modes:,} modes, past the "
            f"limit of {checks.MAX_MODES:,}. Use a one-mode code, or fewer qubits."
        )
    if code.deformation is not None:
        basis = checks.concrete("The deformation", code.canonical_generators)
        code = code_of(Lattice(basis, lattice.dims, list(lattice.gauge)))
    return code if qubits == held else direct_sum(*[code] * (qubits // held))


@functools.lru_cache(maxsize=128)
def _shared(lattice: Lattice) -> Lattice:
    """One object for equal lattices, so that their geometry is computed once."""
    return lattice


def in_phase_space(matrices: np.ndarray, lattice: Lattice) -> Float[np.ndarray, "*batch dim dim"]:
    return matrices if lattice.is_square else physical(matrices, lattice.basis.T)


class Layout:
    """A code of qubits, cut into sites."""

    def __init__(self, code: Code) -> None:
        self.code, self.lattice = code, code.lattice
        self.sites = self.lattice.components
        site_of_pair = np.zeros(code.modes, dtype=np.int64)
        for index, site in enumerate(self.sites):
            site_of_pair[list(site.pairs)] = index
        self.site_of_row = np.tile(site_of_pair, 2)
        self._small_patch = functools.lru_cache(maxsize=4096)(self._new_patch)
        self._large_patch = functools.lru_cache(maxsize=4)(self._new_patch)
        self._bases: dict[tuple, tuple[Gate, LatticeGate]] = {}
        self.whole = self.patch(range(len(self.sites)))

    def patch(self, sites: Iterable[int]) -> Patch:
        chosen = tuple(sorted({int(site) for site in sites}))
        return (self._small_patch if len(chosen) <= _FEW_SITES else self._large_patch)(chosen)

    def _new_patch(self, sites: tuple[int, ...]) -> Patch:
        pairs = sorted(pair for site in sites for pair in self.sites[site].pairs)
        modes = sorted(mode for site in sites for mode in self.sites[site].modes)
        rows = phase_space_indices(pairs, self.code.modes)
        lattice = self.lattice.restrict(pairs, modes)
        if len(sites) <= _FEW_SITES:
            lattice = _shared(lattice)
        return Patch(sites, tuple(modes), rows, lattice)

    def site_of(self, qubit: int) -> int:
        return int(self.site_of_row[self.lattice.logical_pairs[qubit]])

    def base(self, gate: Gate) -> Move:
        """The least-squeezing known implementation of a gate, on its own sites."""
        patch = self.patch(map(self.site_of, gate.qubits))
        pairs = np.searchsorted(patch.rows, [self.lattice.logical_pairs[q] for q in gate.qubits])
        qubits = tuple(patch.lattice.logical_pairs.index(pair) for pair in pairs)
        key = id(gate.tableau), patch.lattice, qubits
        if key not in self._bases:
            action = embedded(patch.lattice, from_tableau(gate.tableau), qubits)
            # Holding the gate keeps its tableau's id from being used again.
            self._bases[key] = gate, implement(patch.lattice, *action)
        return Move(patch, self._bases[key][1])

    def trimmed(self, move: Move, keep: Patch) -> Move:
        """The move on just the sites that it changes, and those of `keep`."""
        patch, gate = move
        if patch.sites == keep.sites:
            return move
        differs = gate.matrix != np.eye(len(patch.rows))
        changed = differs.any(0) | differs.any(1) | (np.abs(gate.shift) > 1e-9)
        smaller = self.patch([*keep.sites, *self.site_of_row[patch.rows[changed]]])
        where = smaller.inside(patch)
        return Move(smaller, LatticeGate(gate.matrix[where[:, None], where], gate.shift[where]))

    def signed(self, base: Move, patch: Patch, matrix: np.ndarray) -> Move:
        """A matrix of the logical class of `base`, with the shift that gives it the same signs."""
        patch, bare = self.trimmed(Move(patch, LatticeGate(matrix, 0 * matrix[0])), base.patch)
        wanted = phases(base.on(patch), patch.lattice)
        return Move(patch, with_phases(bare.matrix, wanted, patch.lattice))
