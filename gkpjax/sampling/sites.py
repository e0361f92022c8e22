"""Copies of a code, cut into sites, and the quadratures that read their qubits.

Here and in the kernels, row 2 m of phase space is the q of mode m, and row 2 m + 1 is its p.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..circuits.instructions import Basis
from ..decoders.axes import pauli
from ..lattice.code import Code
from ..lattice.lattice import Lattice
from ..support.numerics import times_omega


class Site(NamedTuple):
    """One summand of the code."""

    modes: tuple[int, ...]
    qubits: tuple[int, ...]
    lattice: Lattice

    @property
    def rows(self) -> list[int]:
        """Its rows of phase space, in the qqpp order of its lattice."""
        return rows_of(self.modes)

    def translation(self, qubit: int, basis: Basis) -> Float[np.ndarray, " dim"]:
        return _translation(self.lattice, self.qubits.index(qubit), basis)

    def quadrature(self, qubit: int, basis: Basis) -> Float[np.ndarray, " dim"]:
        """The row that measures a Pauli: an anticommuting Pauli moves it by 1."""
        return -2 * times_omega(self.translation(qubit, basis))

    def projector(self, qubits: set[int]) -> Float[np.ndarray, "dim dim"]:
        """Keeps the part of a point that lies along the X and Z of these qubits."""
        return sum(
            np.outer(self.translation(qubit, "X"), self.quadrature(qubit, "Z"))
            - np.outer(self.translation(qubit, "Z"), self.quadrature(qubit, "X"))
            for qubit in sorted(qubits)
        )  # type: ignore[return-value]


def rows_of(modes: tuple[int, ...]) -> list[int]:
    return [2 * mode + quadrature for quadrature in (0, 1) for mode in modes]


@functools.lru_cache(maxsize=1024)
def _translation(lattice: Lattice, qubit: int, basis: Basis) -> Float[np.ndarray, " dim"]:
    pair = lattice.logical_pairs[qubit]
    return pauli(lattice, qubit, basis)[0] @ lattice.basis[[pair, lattice.modes + pair]] / 2


class SiteLayout:
    """Enough copies of an undeformed `code` to hold `qubits`, laid out as `direct_sum` does."""

    def __init__(self, code: Code, qubits: int) -> None:
        held = len(code.lattice.logical_pairs)
        self.code, lattice = code, code.lattice
        copies = max(1, -(-qubits // held))
        number = {pair: qubit for qubit, pair in enumerate(lattice.logical_pairs)}
        self.modes, self.qubits = copies * lattice.modes, copies * held
        self.sites = [
            Site(
                tuple(copy * lattice.modes + mode for mode in part.modes),
                tuple(copy * held + number[pair] for pair in part.pairs if pair in number),
                part.lattice,
            )
            for copy in range(copies)
            for part in lattice.components
        ]
        self.of_qubit = {q: index for index, site in enumerate(self.sites) for q in site.qubits}
        self.of_mode = {m: index for index, site in enumerate(self.sites) for m in site.modes}

    def sites_of(self, qubits: tuple[int, ...]) -> list[int]:
        """The sites that hold these qubits, each once, in the order of their first mention."""
        return list(dict.fromkeys(self.of_qubit[qubit] for qubit in qubits))

    def flips_of(self, qubits: tuple[int, ...]) -> list[tuple[int, Basis]]:
        """The Pauli error that each rounding of a correction of these qubits can make."""
        held = [qubit for index in self.sites_of(qubits) for qubit in self.sites[index].qubits]
        return [(qubit, error) for qubit in held for error in _ERRORS]


_ERRORS: tuple[Basis, ...] = "X", "Z"
