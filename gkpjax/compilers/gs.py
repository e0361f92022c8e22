"""The Gaussian stabilizer compiler: the paper's Algorithm 1."""

from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..clifford.coordinates import to_physical, undeformed
from ..gaussian.envelope import displacement_metric, squeezing_metric
from ..gaussian.operation import Gaussian, require_single
from ..lattice.action import LatticeGate
from ..lattice.code import Code, require_code
from ..support import checks
from ..support.numerics import cast, float_dtype
from .base import BuiltinCompiler
from .search import Candidates, best_walks, candidates
from .walks import walks


class GSCompiler(BuiltinCompiler):
    """Precede each gate by the walk of at most `walk_length` stabilizer generators that leaves the
    least squeezing, Tr ln^2(M M^T), and among ties the least displacement."""

    name: ClassVar[str] = "gs"
    walk_length: int = eqx.field(static=True)
    _gates: LatticeGate
    _candidates: Candidates

    def __init__(self, code: Code, *, walk_length: int = 2) -> None:
        self.code, self.walk_length = code, checks.integer("walk_length", walk_length, 0, 32)
        found, anchor = walks(require_code(code), self.walk_length), undeformed(code)
        matrices, *halves = (
            to_physical(anchor, LatticeGate(stack, stack[:, 0])).symplectic
            for stack in (found.matrices, found.left, found.right)
        )
        shifts = found.gates.shift @ code.lattice.basis
        self._gates = found.gates
        self._candidates = candidates(matrices, shifts, found.starts, halves, found.factors)

    def _advance(
        self, code: Code, envelope: LatticeGate, gate: LatticeGate, lifted: Any, key: PRNGKeyArray
    ) -> LatticeGate:
        before, after = (to_physical(code, one[None]) for one in (envelope, gate))
        best = best_walks(self._candidates, before, after)[0]
        return gate @ (self._gates[best] @ envelope)

    def soft_cost(
        self,
        envelope: Gaussian,
        gate: Gaussian,
        *,
        temperature: ArrayLike,
        displacement_weight: ArrayLike = 0.0,
    ) -> Float[Array, ""]:
        """-T ln sum exp(-cost / T) over the walks: a differentiable form of the least cost.

        The cost is the squeezing metric after `gate`, plus `displacement_weight` times the
        displacement metric. `envelope` and `gate` may be any Gaussian operations.
        """
        require_single("envelope", envelope, self.code.modes)
        require_single("gate", gate, self.code.modes)
        heat = checks.strength("temperature", temperature, lambda t: t > 0, "positive")
        weight = checks.strength(
            "displacement_weight", displacement_weight, lambda w: w >= 0, "zero or positive"
        )
        dtype = float_dtype(envelope, gate, heat, weight, self.code)
        options, heat, weight = cast((to_physical(self.code, self._gates), heat, weight), dtype)
        results = gate @ options @ envelope
        costs = squeezing_metric(results) + weight * displacement_metric(results)
        return -heat * jax.nn.logsumexp(-costs / heat)
