"""How each compiler chooses the move for one gate of a circuit, on the host."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ..circuits.instructions import Gate
from ..clifford.coordinates import code_preserving, to_physical
from ..gaussian.operation import require_single
from ..lattice import automorphisms
from ..lattice.action import LatticeGate
from ..lattice.automorphisms import squeezing_cost
from ..lifts.continuation import next_lift
from ..lifts.descent import squared_norm
from ..lifts.modular import exact_product
from ..lifts.table import lift_table
from ..support.errors import InputError
from .base import Compiler
from .lift import small_lifts
from .sites.hardware import Limits, describe
from .sites.layout import Layout, Move, Patch, in_phase_space
from .sites.tracking import TIE, Envelope
from .walks import single_steps, walks

# Walks range over the whole code if it has at most this many modes.
WHOLE_MODES = 3
# Walks longer than one generator are listed on at most this many modes.
WINDOW_MODES = 4
_SHORTLIST = 8


@dataclasses.dataclass
class Strategy:
    """Uses the base implementation of each gate: the constant compiler."""

    layout: Layout
    limits: Limits

    def choose(self, envelope: Envelope, gate: Gate, base: Move) -> Move:
        return base


def lift_step(now: np.ndarray, gate: np.ndarray, region: Patch) -> np.ndarray:
    """The matrix that takes the envelope `now` to the least known lift after `gate`."""
    lattice, before = region.lattice, now.astype(np.int64)
    table = lift_table(lattice)
    if table is None:
        whole = gate.astype(np.int64)
        after = next_lift(before, whole, lattice.dims, lattice.basis.T, small=small_lifts)
    else:
        options = np.stack([gate @ now, table.lift(gate @ now)])
        kept, fresh = squeezing_cost(in_phase_space(options, lattice))
        if kept < fresh + TIE:
            return gate
        after = options[1]
    step = exact_product(after, automorphisms.inverse(before, lattice.dims)).astype(float)
    return gate if np.array_equal(step, gate) else _mildest(after, before, region)


def _mildest(after: np.ndarray, before: np.ndarray, region: Patch) -> np.ndarray:
    """A mild step between two envelopes. Negating a site of qubits is a stabilizer that does not
    squeeze, so either side of `after` may negate any of them."""
    lattice = region.lattice
    undo = automorphisms.inverse(before, lattice.dims)
    # In phase space, the step's trace with signs s on the right is s^T weights s.
    left, right = (in_phase_space(matrix.astype(float), lattice) for matrix in (after, undo))
    by_mode, by_pair = np.zeros((2, len(lattice.components), 2, lattice.modes))
    for site, component in enumerate(lattice.components):
        by_mode[site][:, component.modes], by_pair[site][:, component.pairs] = 1, 1
    by_mode, by_pair = (part.reshape(len(part), -1) for part in (by_mode, by_pair))
    weights = by_mode @ (left.T @ left * (right @ right.T)) @ by_mode.T
    np.fill_diagonal(weights, 0)
    signs = np.ones(len(weights))
    while (gains := signs * (weights @ signs)).max() > TIE * (1 + np.abs(weights).max()):
        signs[gains.argmax()] *= -1
    step = exact_product(after * (signs @ by_pair), undo).astype(float)
    # Signs on the left change no squeezing, but can spare a site from being touched.
    return (np.where(by_pair @ np.diag(step) < 0, -1, 1) @ by_pair)[:, None] * step + 0.0


class LiftStrategy(Strategy):
    """Goes straight to the least-squeezing known envelope, whatever the limits."""

    def choose(self, envelope: Envelope, gate: Gate, base: Move) -> Move:
        layout = self.layout
        if np.array_equal(base.gate.matrix, np.eye(len(base.patch.rows))):
            return envelope.centred(base)
        region = layout.whole if layout.code.modes <= WHOLE_MODES else envelope.region(base.patch)
        plain = base.on(region).matrix
        matrix = lift_step(envelope.on(region).matrix, plain, region)
        same = np.array_equal(matrix, plain)
        return envelope.centred(base if same else layout.signed(base, region, matrix))


@dataclasses.dataclass
class _Walker(Strategy):
    """Precedes each gate by one stabilizer for each of its windows."""

    _allowed: dict[tuple, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    def windows(self, base: Move) -> list[Patch]:
        layout, sites = self.layout, base.patch.sites
        if layout.code.modes <= WHOLE_MODES:
            return [layout.whole]
        if len(sites) <= 2:
            return [base.patch]
        return [layout.patch(pair) for pair in itertools.pairwise(sites)]

    def allowed(self, step: Move, window: Patch, matrices: np.ndarray) -> np.ndarray:
        """Indices of the walks that keep the step within the limits; failing that, the identity."""
        if not self.limits:
            return np.arange(len(matrices))
        key = step.patch.sites, window.sites, step.gate.matrix.tobytes()
        if key not in self._allowed:
            where = window.inside(step.patch)
            products = np.repeat(step.gate.matrix[None], len(matrices), axis=0)
            products[:, :, where] = step.gate.matrix[:, where] @ matrices
            allowed = self.limits.allows(products, step.patch)
            self._allowed[key] = np.flatnonzero(allowed) if allowed.any() else np.zeros(1, int)
        return self._allowed[key]

    def walk(self, envelope: Envelope, step: Move, window: Patch) -> LatticeGate:
        raise NotImplementedError

    def choose(self, envelope: Envelope, gate: Gate, base: Move) -> Move:
        windows = self.windows(base)
        patch = self.layout.patch(site for window in windows for site in window.sites)
        step = Move(patch, base.on(patch))
        for window in windows:
            walk = Move(window, self.walk(envelope, step, window))
            step = Move(patch, step.gate @ walk.on(patch))
        return self.layout.trimmed(step, base.patch)


@dataclasses.dataclass
class RandomStrategy(_Walker):
    generator: np.random.Generator

    def walk(self, envelope: Envelope, step: Move, window: Patch) -> LatticeGate:
        moves = single_steps(window.lattice)
        return moves[self.generator.choice(self.allowed(step, window, moves.matrix))]


@dataclasses.dataclass
class GreedyStrategy(_Walker):
    """Algorithm 1. Once the envelope has overflowed there is nothing to compare, so it rests."""

    walk_length: int

    def walk(self, envelope: Envelope, step: Move, window: Patch) -> LatticeGate:
        if envelope.overflowed:
            return LatticeGate.identity(window.lattice)
        small = len(window.modes) <= WINDOW_MODES
        found = walks(window.lattice, self.walk_length if small else min(self.walk_length, 1))
        region = envelope.region(step.patch)
        now, gate, where = envelope.on(region), step.on(region), window.inside(region)
        plain, basis = gate @ now, region.lattice.basis

        # A walk changes the result by left @ (walk - I) @ right.
        left, right = basis.T @ gate.matrix[:, where], now.matrix[where] @ np.linalg.inv(basis.T)
        shape, identity = in_phase_space(plain.matrix, region.lattice), np.eye(len(where))
        kept = self.allowed(step, window, found.matrices)
        changes = found.matrices[kept] - identity
        slope = 2 * left.T @ shape @ right.T + left.T @ left @ changes @ (right @ right.T)
        traces = squared_norm(shape) + (changes * slope).sum((1, 2))
        order = np.argsort(traces, kind="stable")
        if len(region.modes) > WHOLE_MODES:
            order = order[:_SHORTLIST]
        else:
            # A given cost has its greatest trace when one mode takes all of the squeezing.
            reachable = squeezing_cost(shape + left @ changes[order[0]] @ right) * 1.001 + 1e-3
            ceiling = 2 * np.cosh(np.sqrt(reachable / 2)) + len(shape) - 2
            order = order[traces[order] <= max(ceiling, traces[order[0]])]
        kept, costs = kept[order], squeezing_cost(shape + left @ changes[order] @ right)
        best = np.isin(np.arange(len(found.matrices)), kept[_least(costs)])
        tied = found.gates[np.repeat(best, np.diff(found.starts))]
        pushed = (tied.matrix - identity) @ now.shift[where] + tied.shift
        distances = ((plain.shift @ basis + pushed @ left.T) ** 2).sum(1)
        return tied[_least(distances).argmax()]


def _least(costs: np.ndarray) -> np.ndarray:
    return costs <= costs.min() + 1e-9 * (1 + costs.min())


@dataclasses.dataclass
class CustomStrategy(Strategy):
    """Asks a user's compiler, on all the modes, and checks its answer."""

    compiler: Compiler
    generator: np.random.Generator

    def choose(self, envelope: Envelope, gate: Gate, base: Move) -> Move:
        code, whole, name = self.layout.code, self.layout.whole, type(self.compiler).__name__
        if envelope.overflowed:
            raise InputError(
                f"Before {describe(gate)}, the envelope that {name} built has outgrown 64-bit "
                "floats. Use a shorter circuit, or a compiler that bounds the envelope."
            )
        wanted = base.on(whole)
        now, plain = (
            jax.tree.map(jnp.asarray, to_physical(code, one))
            for one in (envelope.on(whole), wanted)
        )
        key = jax.random.key(self.generator.integers(2**31))
        answer = self.compiler.step(now, plain, key)
        require_single(f"The result of {name}.step", answer, code.modes)
        chosen = code_preserving(code, answer)
        if isinstance(chosen, str):
            raise InputError(f"For {describe(gate)}, {name}.step leaves the code space: {chosen}.")
        both = np.stack([chosen.matrix, wanted.matrix]).astype(np.int64)
        exact = self.layout.signed(base, whole, chosen.matrix).on(whole).shift
        stabilizer = np.round(chosen.shift - exact)
        same_class = np.array_equal(*automorphisms.label(both, whole.lattice.dims))
        if not same_class or np.abs(chosen.shift - exact - stabilizer).max() > 0.1:
            raise InputError(
                f"For {describe(gate)}, {name}.step returns another logical gate. "
                "It must return the gate that it is given, times a stabilizer."
            )
        move = Move(whole, LatticeGate(chosen.matrix, exact + stabilizer))
        return self.layout.trimmed(move, base.patch)
