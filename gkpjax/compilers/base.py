"""The compiler interface."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..clifford.coordinates import code_preserving, rounded, to_lattice, to_physical, undeformed
from ..gaussian.operation import Gaussian, require_single
from ..lattice.action import LatticeGate, raw_phases
from ..lattice.code import Code, require_code
from ..noise.channels import require_key
from ..support import checks
from ..support.errors import InputError
from ..support.numerics import cast, float_dtype


class Compiler(eqx.Module):
    """A strategy that picks one Gaussian implementation of each logical gate.

    To write your own, subclass it, set `name`, and define `step` with JAX operations.
    """

    name: ClassVar[str] = "custom"

    def step(self, envelope: Gaussian, gate: Gaussian, key: PRNGKeyArray) -> Gaussian:
        """The operation to apply, which must have the logical action of `gate`.

        `envelope` is the product of the operations applied so far, and `gate` is the base
        implementation of the next logical gate.
        """
        raise InputError(f"{type(self).__name__} must define step(self, envelope, gate, key).")

    def _advance(
        self,
        code: Code,
        envelope: LatticeGate,
        gate: LatticeGate,
        lifted: LatticeGate | None,
        key: PRNGKeyArray,
    ) -> LatticeGate:
        """The next envelope, in lattice coordinates. `lifted` is its least lift, if known."""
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


class BuiltinCompiler(Compiler):
    """A compiler that works in lattice coordinates, where its arithmetic is exact."""

    code: Code

    def __check_init__(self) -> None:
        require_code(self.code)
        if type(self).step is not BuiltinCompiler.step:
            raise InputError(
                f"Benchmarks would bypass {type(self).__name__}.step. Subclass gkpjax.Compiler "
                "instead, and call the built-in compiler from your own step."
            )

    def step(self, envelope: Gaussian, gate: Gaussian, key: PRNGKeyArray | None = None) -> Gaussian:
        """The operation to apply for `gate`. Its discrete choices carry no derivative.

        Give each step its own `key`: `random-walk` needs it, and without it `lift` breaks every tie
        between shifts the same way.
        """
        if key is None and self.name == "random-walk":
            raise InputError("A random walk needs a key for each step, such as jax.random.key(0).")
        require_key(key)
        now, base = self._in_lattice(envelope, gate)
        fresh = jax.random.fold_in(jax.random.key(0) if key is None else key, 0)
        following = self._step(now, base, fresh)
        return to_physical(self.code, following @ now.inverse(self.code.lattice))

    def _step(self, now: LatticeGate, base: LatticeGate, key: PRNGKeyArray) -> LatticeGate:
        # Passed to jit as they are, NumPy tables would keep the precision of their first use.
        return _jitted_advance(cast(self, now.matrix.dtype), now, base, key)

    def _in_lattice(self, envelope: Gaussian, gate: Gaussian) -> tuple[LatticeGate, LatticeGate]:
        for name, operation in (("envelope", envelope), ("gate", gate)):
            require_single(name, operation, self.code.modes)
            if not checks.is_traced(operation, self.code):
                problem = code_preserving(self.code, operation)
                if isinstance(problem, str):
                    raise InputError(f"The {name} does not preserve the code: {problem}.")
        now, base = (rounded(to_lattice(self.code, one)) for one in (envelope, gate))
        return jax.lax.stop_gradient(cast((now, base), float_dtype(envelope, gate)))


@eqx.filter_jit
def _jitted_advance(
    compiler: BuiltinCompiler, now: LatticeGate, base: LatticeGate, key: PRNGKeyArray
) -> LatticeGate:
    return compiler._advance(undeformed(compiler.code), now, base, None, key)
