"""A whole benchmarking batch as one JAX function, for use under jit, vmap and grad."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..clifford.protocol import GateSequences, GateSet
from ..clifford.written import WrittenGate
from ..compilers.base import Compiler
from ..corrections.base import Correction
from ..decoders.base import Decoder
from ..decoders.readout import is_tracked
from ..noise.averaging import mirrored_mean
from ..noise.channels import Dephasing, RandomRotation
from ..noise.description import Noise, as_operations, is_random
from ..noise.step import step_noise
from ..noise.timed import TimedDephasing, in_nominal_step
from ..states.estimate import Estimate, resolve_tolerance
from ..states.state import GridState, require_state, with_slip
from ..support import checks
from ..support.draws import PARTS
from ..support.errors import InputError, Notice
from ..support.numerics import cast, float_dtype
from ..support.validity import kerr_notices, sbs_notices
from .kernel import Walk, final_state
from .method import Method, checked_method
from .plan import Plan
from .reading import Reader, affordable_decoder, checked_initial


def _is_valid(state: GridState, operations: tuple) -> Array:
    noise = step_noise(in_nominal_step(operations, state.modes), state.modes)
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
    gates: GateSet,
    decoder: str | Decoder,
    frame: str,
    seed: Any,
    tolerance: float | None = None,
    initial: str = "zero",
    interleave: Any = None,
    gate_sequences: Any = None,
    stream: str = "auto",
    **correcting: Any,
) -> tuple[Float[Array, "2 lengths sequences"], Float[Array, " lengths"]]:
    """Each sequence's survival, and then its error bound, which is 1 if it is flagged.

    The standard error of the mean survival comes second.
    """
    initial, _ = checked_initial(initial), require_state(state)
    operations = as_operations(noise, state.modes)
    method = checked_method(state.code, operations, decoder, frame, **correcting)
    protocol = gates, seed, interleave, gate_sequences, method, stream
    plan = Plan.of(state, operations, compiler, lengths, sequences, *protocol)
    dtype, usable = float_dtype(plan.state), jnp.array(True)
    allowed = resolve_tolerance(tolerance, dtype)
    reader: Any
    if method.is_modelled:
        reader, usable = cast(method.reader(state.code, state.epsilon), dtype), _is_fresh(state)
        notice_cautions(method, state)
    else:
        chosen = affordable_decoder(decoder, state.code)
        reader = Reader(plan.state, chosen, is_tracked(frame), allowed, initial)

    def read(operations: tuple) -> Float[Array, "2 lengths sequences"]:
        (readings, metrics), faithful = plan.run(_WithMetrics(reader), operations)
        if method.name == "trajectories" and not checks.is_traced(metrics):
            runaway, _, exposure = np.asarray(metrics[-1, :, -3:]).mean(0)
            for caution in *kerr_notices(exposure), *sbs_notices(runaway=runaway):
                warnings.warn(caution, Notice, stacklevel=2)
        bounds = jnp.where(readings.flagged, 1, readings.bound)
        # Invalid traced input also makes a sequence unreadable, but must not pass for decay.
        sound = usable & faithful & (~readings.flagged | _is_valid(plan.state, operations))
        return jnp.stack([readings.survival, bounds]) * jnp.where(sound[None], 1, jnp.nan).astype(
            bounds.dtype
        )

    found = mean_over_dephasing(read, plan)
    parts = min(PARTS if plan.stream.name == "pool" else plan.sequences, plan.sequences)
    values = jax.lax.stop_gradient(found[0])
    padded = jnp.pad(values - values.mean(1, keepdims=True), ((0, 0), (0, -plan.sequences % parts)))
    squares = (padded.reshape(len(values), -1, parts).sum(1) ** 2).sum(1)
    return found, jnp.sqrt(squares * (parts / max(parts - 1, 1))) / plan.sequences


class _WithMetrics(eqx.Module):
    reader: Any

    def __call__(self, closed: Walk) -> tuple:
        return self.reader(closed), closed.metrics


def _is_fresh(state: GridState) -> Array:
    X, Y, d = state.channel.X, state.channel.Y, state.channel.d
    fresh = (np.eye(len(d), dtype=X.dtype) == X).all() & ~Y.any() & ~d.any()
    for blocks in state.blocks:
        fresh &= (blocks.shape == np.eye(blocks.basis.shape[-1], dtype=X.dtype)[None]).all()
        fresh &= blocks.centre is None or ~blocks.centre.any()
    if not checks.is_traced(fresh) and not fresh:
        raise InputError(
            "With corrections, Kerr or trajectories, a benchmark starts from a fresh state with a "
            "round envelope. Pass grid_state(code, epsilon=...) as it is."
        )
    return fresh


def notice_cautions(method: Method, state: GridState) -> None:
    for caution in method.cautions(state.code, state.epsilon):
        warnings.warn(caution, Notice, stacklevel=3)


def mean_over_dephasing(read: Callable[[tuple], Array], plan: Plan) -> Array:
    """`read` of the plan's operations, over each trajectory of dephasing and its mirror image."""
    state = plan.state
    dephasings = [
        index
        for index, one in enumerate(plan.operations)
        if isinstance(one, Dephasing | TimedDephasing) and is_random(one, state.modes)
    ]
    if dephasings:
        first, parts = dephasings[0], plan.operations
        timed = isinstance(parts[first], TimedDephasing)

        def dephased(rotation: RandomRotation) -> Array:
            own = TimedDephasing(parts[first].durations, rotation) if timed else rotation
            return read((*parts[:first], own, *parts[first + 1 :]))

        variance = (parts[first].idle if timed else parts[first]).variance
        return mirrored_mean(dephased, variance, max(plan.lengths[-1], 1))
    return read(plan.operations)


def lrb_survival(
    state: GridState,
    noise: Noise,
    *,
    lengths: Sequence[int],
    compiler: str | Compiler = "lift",
    sequences: int = 256,
    gates: GateSet = "clifford",
    interleave: WrittenGate | None = None,
    gate_sequences: GateSequences | None = None,
    decoder: str | Decoder = "homodyne",
    frame: str = "lab",
    initial: str = "zero",
    correction: str | Correction | None = None,
    correct_every: int | None = None,
    method: str = "auto",
    seed: Any = 0,
    stream: str = "auto",
    tolerance: float | None = None,
    with_error: bool = False,
) -> Any:
    """The mean survival of `state` at each of the increasing `lengths`, as a differentiable array.

    `noise` follows every step. The sequences are those of `run_lrb` with the same `seed`, and the
    compiler's choices are held fixed. Dephasing is averaged over each trajectory and its mirror
    image. A sequence too distorted to read counts as 1 / dimension, and adds 1 / sequences to the
    `bound` of the `Estimate` that `with_error` returns. Without it, that length gives a `Notice`,
    or NaN if it is traced in float32.

    With `initial="random"`, the input is a random logical basis state: `state` with random logical
    Xs under its envelope. It survives if it reads as its own label, so vacuum scores 1 / dimension.
    The mean over inputs is exact up to dimension 8. Above that, each sequence reads two of them.

    `gates`, `interleave` and `gate_sequences` are those of `run_lrb`. With `interleave`, the result
    is the interleaved curve alone. Given sequences are repeated until there are `sequences`.

    `correction`, `correct_every` and `method` are those of `run_lrb` too; `named_correction` gives
    a correction its options. With a correction or Kerr, the survival is a mean over the logical
    inputs. That of trajectories has no derivative.

    Args:
        state: One initial state.
        noise: A channel, a dictionary of named strengths, a `Device`, or a list of them.
        lengths: Increasing sequence lengths. The result has their shape.
        compiler: A name, or a `Compiler`.
        sequences: The number of random sequences.
        gates: "clifford", "elementary", "two-qubit", or a list of gates.
        interleave: A gate to follow each random one.
        gate_sequences: Your own sequences.
        decoder: A name, or a `Decoder`.
        frame: "lab", or "tracked" to undo the gates first.
        initial: "zero" or "random".
        correction: A name, or a `Correction`.
        correct_every: The steps between two corrections.
        method: "auto", "sum", "integral" or "trajectories".
        seed: Fixes all that is drawn.
        stream: "auto" or "gates", as in `run_lrb`.
        tolerance: The absolute error allowed.
        with_error: Return an `Estimate`, with its bound.

    >>> def survival(epsilon):
    ...     state = gk.grid_state(gk.square(), epsilon=epsilon)
    ...     return gk.lrb_survival(state, gk.Loss(0.999), lengths=[200], sequences=8)[0]
    >>> bool(jax.grad(survival)(0.05) > 0)
    True
    """
    (values, bounds), stderr = sequence_survivals(
        state, noise, lengths=lengths, compiler=compiler, sequences=sequences, gates=gates,
        decoder=decoder, frame=frame, seed=seed, tolerance=tolerance, initial=initial,
        interleave=interleave, gate_sequences=gate_sequences, correction=correction,
        correct_every=correct_every, method=method, stream=stream,
    )  # fmt: skip
    if not with_error:
        return _marked(values.mean(1), jax.lax.stop_gradient(bounds).max(1) > 0.1)
    return Estimate(values.mean(1), jax.lax.stop_gradient(bounds).mean(1), stderr)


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
        return with_slip(dataclasses.replace(state, channel=channel, cancelled=cancelled))


def lrb_states(
    state: GridState,
    noise: Noise,
    *,
    lengths: Sequence[int],
    compiler: str | Compiler = "lift",
    sequences: int = 256,
    gates: GateSet = "clifford",
    interleave: WrittenGate | None = None,
    gate_sequences: GateSequences | None = None,
    seed: Any = 0,
    stream: str = "auto",
) -> GridState:
    """The final states of `run_lrb`'s sequences, as a batch of shape [lengths, sequences].

    Pass it to `peaks`, `wigner`, `mean_photons` or `survival`. Reading a state whose envelope
    outgrew the float type is an error.

    Args:
        state: One initial state.
        noise: A channel, a dictionary of named strengths, a `Device`, or a list of them.
        lengths: Increasing sequence lengths.
        compiler: A name, or a `Compiler`.
        sequences: The number of random sequences.
        gates: "clifford", "elementary", "two-qubit", or a list of gates.
        interleave: A gate to follow each random one.
        gate_sequences: Your own sequences.
        seed: Fixes all that is drawn.
        stream: "auto" or "gates", as in `run_lrb`.

    >>> states = gk.lrb_states(gk.grid_state(gk.square()), gk.Loss(0.99), lengths=[5], sequences=3)
    >>> gk.peaks(states).covariance.shape
    (1, 3, 2, 2)
    """
    protocol = gates, seed, interleave, gate_sequences
    plan = Plan.of(state, noise, compiler, lengths, sequences, *protocol, stream=stream)
    return plan.run(_States(plan.state), plan.operations)[0]
