"""The compiler interface.

A compiler is its `step`. Benchmarks ask for it as `step_in_lattice` and circuits as
`step_in_circuit`, and both call `step` unless the class has a shortcut: integer arithmetic for the
first, and work on a few sites of a large code for the second. Drivers go through `step_as`.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..circuits.instructions import Gate
from ..clifford.coordinates import code_preserving, rounded, to_lattice, to_physical
from ..gaussian.operation import Gaussian, require_single
from ..lattice import automorphisms
from ..lattice.action import LatticeGate, raw_phases
from ..lattice.code import Code
from ..support.errors import InputError
from ..support.extensible import Extensible
from ..support.numerics import cast
from .sites.hardware import describe
from .sites.layout import Move
from .sites.progress import Progress


class Compiler(Extensible):
    """A strategy that picks one Gaussian implementation of each logical gate.

    To write your own, subclass it, set `name`, and define `step` with JAX operations.
    """

    name: ClassVar[str] = "custom"
    applies_gates: ClassVar[bool] = True
    # Whether it aims at the least envelope, which a schedule then checks against the tables.
    lifts_envelopes: ClassVar[bool] = False

    def step(self, envelope: Gaussian, gate: Gaussian, key: PRNGKeyArray) -> Gaussian:
        """The operation to apply, which must have the logical action of `gate`.

        `envelope` is the product of the operations applied so far, and `gate` is the base
        implementation of the next logical gate.
        """
        raise InputError(f"{type(self).__name__} must define step(self, envelope, gate, key).")

    def step_in_lattice(
        self,
        code: Code,
        envelope: LatticeGate,
        gate: LatticeGate,
        lifted: LatticeGate | None,
        key: PRNGKeyArray,
    ) -> LatticeGate:
        # The next envelope, in lattice coordinates. `lifted` is its least lift, if known.
        chosen = self.step(to_physical(code, envelope), to_physical(code, gate), key)
        require_single(f"The result of {type(self).__name__}.step", chosen, code.modes)
        raw = to_lattice(code, cast(chosen, envelope.matrix.dtype))
        exact, lattice = rounded(raw), code.lattice
        extra, d = exact @ gate.inverse(lattice), lattice.d.astype(raw.matrix.dtype)
        x = (extra.matrix - jnp.eye(len(d), dtype=d.dtype)) / d[None]
        integers = raw.matrix, x, raw_phases(extra, lattice)
        offset = jnp.array([jnp.abs(part - jnp.round(part)).max() for part in integers]).max()
        # A wrong logical action leaves NaN in the envelope for good, which the drivers report.
        faithful = offset < (1e-6 if d.dtype == jnp.float64 else 1e-2) / d.max()
        return LatticeGate(exact.matrix, jnp.where(faithful, exact.shift, jnp.nan)) @ envelope

    def step_in_circuit(self, progress: Progress, gate: Gate, base: Move) -> Move:
        # On the host, `step` is asked on all the modes, and its answer is checked.
        layout, envelope = progress.layout, progress.envelope
        code, whole, name = layout.code, layout.whole, type(self).__name__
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
        key = jax.random.key(progress.generator.integers(2**31))
        answer = self.step(now, plain, key)
        require_single(f"The result of {name}.step", answer, code.modes)
        chosen = code_preserving(code, answer)
        if isinstance(chosen, str):
            raise InputError(f"For {describe(gate)}, {name}.step leaves the code space: {chosen}.")
        both = np.stack([chosen.matrix, wanted.matrix]).astype(np.int64)
        exact = layout.signed(base, whole, chosen.matrix).on(whole).shift
        stabilizer = np.round(chosen.shift - exact)
        same_class = np.array_equal(*automorphisms.label(both, whole.lattice.dims))
        if not same_class or np.abs(chosen.shift - exact - stabilizer).max() > 0.1:
            raise InputError(
                f"For {describe(gate)}, {name}.step returns another logical gate. "
                "It must return the gate that it is given, times a stabilizer."
            )
        move = Move(whole, LatticeGate(chosen.matrix, exact + stabilizer))
        return layout.trimmed(move, base.patch)

    def plan_within_limits(
        self, progress: Progress, gates: Sequence[Gate], width: int
    ) -> Iterator[Move]:
        # A compiler that can search ahead gets a second try here once a step has broken a limit.
        raise NotImplementedError


def has_shortcut(kind: type[Compiler], form: str) -> bool:
    """Whether the class has its own `form` of its `step`. Replacing `step` voids inherited ones."""
    owner = next(base for base in kind.__mro__ if {"step", form} & vars(base).keys())
    return owner is not Compiler and form in vars(owner)


def step_as(form: str, compiler: Compiler) -> Callable[..., Any]:
    """The compiler's `step` in that form: its own shortcut, or the one that calls `step`."""
    owner = type(compiler) if has_shortcut(type(compiler), form) else Compiler
    return functools.partial(getattr(owner, form), compiler)
