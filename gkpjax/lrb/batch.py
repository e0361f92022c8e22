"""A whole benchmarking batch as one JAX function, for use under jit, vmap and grad."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..clifford.steps import GivenSteps, HostSampler, Steps, table_steps
from ..compilers.base import Compiler
from ..compilers.choice import as_compiler
from ..decoders.base import Decoder
from ..decoders.readout import is_tracked
from ..noise.averaging import mirrored_mean
from ..noise.channels import Dephasing, RandomRotation
from ..noise.description import Noise, as_operations, is_random
from ..noise.step import step_noise
from ..states.estimate import Estimate, resolve_tolerance
from ..states.state import GridState, require_state
from ..support import checks
from ..support.errors import InputError, Notice
from ..support.numerics import cast, float_dtype
from .kernel import Kernel, Walk, final_state, sequence_key
from .limits import MAX_SEED, checked_lengths, require_size
from .reading import Reader, affordable_decoder


def steps_axes(steps: Steps | None) -> int | None:
    """Host-drawn steps differ between sequences; a table is shared."""
    return 0 if isinstance(steps, GivenSteps) else None


def _host_steps(
    state: GridState, gates: str, seed: Any, sequences: int, lengths: tuple
) -> GivenSteps:
    seed = int(checks.concrete("For a code with no lift table, the seed", seed))
    sampler = HostSampler(state.code.lattice, gates, seed, range(sequences))
    steps: list[Any] = []
    inverses: list[Any] = []
    for time in range(lengths[-1]):
        if time + 1 in lengths or not inverses:
            closing = sampler.closing()
        inverses.append(closing.inverses)
        steps.append(sampler.advance().steps)
    forward, back = (
        jax.tree.map(lambda *parts: np.concatenate(parts, 1), *each) for each in (steps, inverses)
    )
    return GivenSteps(forward, back, jnp.zeros(sequences, jnp.int32))


def _closed_walks(
    kernel: Kernel, steps: Steps | None, key: Array, lengths: tuple[int, ...]
) -> Walk:
    """One sequence, closed at each length. The scan runs in segments that end at the lengths."""
    stops = np.array(lengths) - 1
    size = max(1, min(lengths[-1] // (4 * len(stops)), math.isqrt(lengths[-1])))
    starts = [
        start
        for low, high in zip([0, *stops], stops, strict=False)
        for start in range(low, high, size)
    ]
    edges = np.array([*starts, stops[-1]], dtype=np.int32)

    def segment(walk: Walk, span: tuple[Array, Array]) -> tuple[Walk, Walk]:
        def one(walk: Walk, time: Array) -> tuple[Walk, None]:
            moved = kernel.advance(steps, walk, time)
            return jax.tree.map(lambda a, b: jnp.where(time < span[1], a, b), moved, walk), None

        return jax.lax.scan(one, walk, span[0] + jnp.arange(size, dtype=jnp.int32))[0], walk

    ends = np.append(edges[1:], edges[-1])
    # A gradient runs each segment again, instead of storing every step.
    replayed = jax.checkpoint(segment, prevent_cse=False)
    visited = jax.lax.scan(replayed, kernel.start(key), (edges, ends))[1]
    chosen = jax.tree.map(lambda part: part[np.searchsorted(edges, stops)], visited)
    return jax.vmap(lambda walk, time: kernel.close(steps, walk, time))(
        chosen, stops.astype(np.int32)
    )


@eqx.filter_jit
def _run(
    finish: Callable[[Walk], Any],
    kernel: Kernel,
    steps: Any,
    seed: Array,
    sequences: int,
    lengths: tuple,
) -> tuple[Any, Array]:
    keys = jax.vmap(sequence_key, (None, 0))(seed, jnp.arange(sequences, dtype=jnp.uint32))
    walks = jax.vmap(
        lambda own, key: _closed_walks(kernel, own, key, lengths), (steps_axes(steps), 0), 1
    )(steps, keys)
    faithful = jax.vmap(jax.vmap(kernel.is_faithful))(walks).all()
    return jax.lax.map(jax.vmap(finish), walks), faithful


class _Plan(eqx.Module):
    """The checked arguments that `lrb_survival` and `lrb_states` share."""

    state: GridState
    operations: tuple
    compiler: Compiler
    steps: Steps | None
    seed: Array
    sequences: int = eqx.field(static=True)
    lengths: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        state: Any, noise: Any, compiler: Any, lengths: Any, sequences: Any, gates: str, seed: Any
    ) -> "_Plan":
        require_state(state)
        if state.cancelled.ndim:
            raise InputError("Benchmarking takes one initial state. Use jax.vmap for a batch.")
        require_size(state.code)
        operations, lengths = (
            as_operations(noise, state.modes),
            checked_lengths(lengths, sort=False),
        )
        sequences = checks.integer("sequences", sequences, 1, 2**24)
        if not checks.is_traced(seed):
            seed = np.uint32(checks.integer("seed", seed, 0, MAX_SEED))
        dtype, chosen = float_dtype(state, operations), as_compiler(compiler, state.code)
        steps: Steps | None = table_steps(state.code.lattice, str(gates), dtype)
        if steps is None and chosen.applies_gates:
            steps = cast(_host_steps(state, gates, seed, sequences, lengths), dtype)
        return _Plan(
            cast(state, dtype),
            operations,
            cast(chosen, dtype),
            steps,
            jnp.asarray(seed, jnp.uint32),
            sequences,
            lengths,
        )

    def run(self, finish: Callable[[Walk], Any], operations: tuple) -> tuple[Any, Array]:
        noise = cast(step_noise(operations, self.state.modes), float_dtype(self.state))
        kernel = Kernel(self.state.code, self.compiler, noise, with_metrics=False)
        return _run(finish, kernel, self.steps, self.seed, self.sequences, self.lengths)


def unfaithful(compiler: Compiler) -> InputError:
    return InputError(
        f"The {compiler.name} compiler changed the logical action of a gate. "
        "Its step must return the gate times a stabilizer."
    )


def _is_valid(state: GridState, operations: tuple) -> Array:
    noise = step_noise(operations, state.modes)
    leaves = jax.tree.leaves(eqx.filter((state, noise), eqx.is_inexact_array))
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in leaves]).all()
    return finite & jnp.all(state.epsilon > 0) & jnp.all(noise.damping.variance >= 0)


def sequence_survivals(
    state: GridState,
    noise: Noise,
    *,
    lengths: Sequence[int],
    compiler: str | Compiler,
    sequences: int,
    gates: str,
    decoder: str | Decoder,
    frame: str,
    seed: Any,
    tolerance: float | None = None,
) -> Float[Array, "2 lengths sequences"]:
    """Each sequence's survival, and then its error bound, which is 1 if it is flagged."""
    plan = _Plan.of(state, noise, compiler, lengths, sequences, gates, seed)
    allowed = resolve_tolerance(tolerance, float_dtype(plan.state))
    reader = Reader(plan.state, affordable_decoder(decoder, state), is_tracked(frame), allowed)

    def read(operations: tuple) -> Float[Array, "2 lengths sequences"]:
        readings, faithful = plan.run(reader, operations)
        if not checks.is_traced(faithful) and not faithful:
            raise unfaithful(plan.compiler)
        bounds = jnp.where(readings.flagged, 1, readings.bound)
        # Invalid traced input also makes a sequence unreadable, but must not pass for decay.
        sound = faithful & (~readings.flagged | _is_valid(plan.state, operations))
        return jnp.stack([readings.survival, bounds]) * jnp.where(sound, 1, jnp.nan).astype(
            bounds.dtype
        )

    dephasings = [
        index
        for index, one in enumerate(plan.operations)
        if isinstance(one, Dephasing) and is_random(one, state.modes)
    ]
    if dephasings:
        first, parts = dephasings[0], plan.operations

        def dephased(rotation: RandomRotation) -> Array:
            return read((*parts[:first], rotation, *parts[first + 1 :]))

        return mirrored_mean(dephased, parts[first].variance, plan.lengths[-1])
    return read(plan.operations)


def lrb_survival(
    state: GridState,
    noise: Noise,
    *,
    lengths: Sequence[int],
    compiler: str | Compiler = "lift",
    sequences: int = 256,
    gates: str = "clifford",
    decoder: str | Decoder = "homodyne",
    frame: str = "lab",
    seed: Any = 0,
    tolerance: float | None = None,
    with_error: bool = False,
) -> Any:
    """The mean survival of `state` at each of the increasing `lengths`, as a differentiable array.

    `noise` follows every step. The sequences are those of `run_lrb` with the same `seed`, and the
    compiler's choices are held fixed. Dephasing is averaged over each trajectory and its mirror
    image. A sequence too distorted to read counts as 1 / dimension, and adds 1 / sequences to the
    `bound` of the `Estimate` that `with_error` returns. Without it, that length gives a `Notice`,
    or NaN if it is traced in float32.

    >>> def survival(epsilon):
    ...     state = gk.grid_state(gk.square(), epsilon=epsilon)
    ...     return gk.lrb_survival(state, gk.Loss(0.999), lengths=[200], sequences=8)[0]
    >>> bool(jax.grad(survival)(0.05) > 0)
    True
    """
    values, bounds = sequence_survivals(
        state, noise, lengths=lengths, compiler=compiler, sequences=sequences, gates=gates,
        decoder=decoder, frame=frame, seed=seed, tolerance=tolerance,
    )  # fmt: skip
    if not with_error:
        return _marked(values.mean(1), jax.lax.stop_gradient(bounds).max(1) > 0.1)
    spread = jax.lax.stop_gradient(values).std(1, ddof=min(1, sequences - 1))
    return Estimate(values.mean(1), jax.lax.stop_gradient(bounds).mean(1), spread / sequences**0.5)


def _marked(survival: Array, flagged: Array) -> Array:
    """Sequences that float64 cannot read are as good as random. In float32 they may not be."""
    if not checks.is_traced(flagged):
        if flagged.any():
            warnings.warn(
                f"Some sequences are too distorted to read in {survival.dtype}, and count as a "
                "random guess. Pass with_error=True for a bound on the effect.",
                Notice,
                stacklevel=3,
            )
    elif survival.dtype != np.float64:
        return survival * jnp.where(flagged, jnp.nan, 1).astype(survival.dtype)
    return survival


class _States(eqx.Module):
    initial: GridState

    def __call__(self, closed: Walk) -> GridState:
        state = final_state(self.initial, closed, tracked=False)
        cancelled = jnp.where(closed.saturated, jnp.inf, state.cancelled)
        channel = jax.tree.map(lambda x: jnp.where(closed.saturated, jnp.nan, x), state.channel)
        return eqx.tree_at(lambda s: (s.channel, s.cancelled), state, (channel, cancelled))


def lrb_states(
    state: GridState,
    noise: Noise,
    *,
    lengths: Sequence[int],
    compiler: str | Compiler = "lift",
    sequences: int = 256,
    gates: str = "clifford",
    seed: Any = 0,
) -> GridState:
    """The final states of `run_lrb`'s sequences, as a batch of shape [lengths, sequences].

    Pass it to `peaks`, `wigner`, `mean_photons` or `survival`. Reading a state whose envelope
    outgrew the float type is an error.

    >>> states = gk.lrb_states(gk.grid_state(gk.square()), gk.Loss(0.99), lengths=[5], sequences=3)
    >>> gk.peaks(states).covariance.shape
    (1, 3, 2, 2)
    """
    plan = _Plan.of(state, noise, compiler, lengths, sequences, gates, seed)
    states, faithful = plan.run(_States(plan.state), plan.operations)
    if not checks.is_traced(faithful) and not faithful:
        raise unfaithful(plan.compiler)
    return states
