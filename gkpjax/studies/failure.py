"""What the studies of a failure probability share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..lrb.limits import MAX_SEED
from ..noise.description import is_random
from ..support import checks
from ..support.draws import seed_key, split_key
from ..support.precision import default_precision
from .optimizer import Optimum, minimize, with_notice
from .parameters import Positive

EPSILON_BOUNDS = 0.01, 0.5


def resolution() -> float:
    """Sums are right to 1e-12, or 1e-7 in float32, so a failure keeps three digits down to here."""
    return 1e-9 if default_precision() == "float64" else 1e-4


def epsilon_per_mode(start: ArrayLike, bounds: tuple[float, float], modes: int) -> Positive:
    widths = checks.concrete("The starting epsilon", checks.positive_epsilon(start))
    return Positive(checks.per_mode("epsilon", widths.astype(float), modes), bounds=bounds)


def least_failure(
    failure: Callable[[Any], Array], parameters: Any, optimizer: Any, steps: int, chance: float
) -> Optimum:
    """Minimise on a logarithmic scale, so that one tolerance suits rare and frequent failures.

    `chance` is the failure of a random guess.
    """
    floor = resolution()
    found = minimize(
        lambda values: jnp.log(failure(values) + floor),
        parameters,
        optimizer=optimizer,
        steps=steps,
        tolerance=1e-4 if default_precision() == "float64" else 1e-2,
    )
    loss, history = (np.maximum(np.exp(x) - floor, 0) for x in (found.loss, found.history))
    found = dataclasses.replace(found, loss=float(loss), history=history)
    if loss < floor:
        return with_notice(
            found,
            f"Failures are rarer than {floor:g}, too rare to single out an optimum. "
            "Use more noise or more steps of it.",
        )
    if loss > 0.9 * chance:
        return with_notice(
            found,
            "Even the best result is close to a random guess, so the optimum means little. "
            "Use less noise or fewer steps of it.",
        )
    return found


def trajectory_keys(operations: tuple, modes: int, trajectories: int, seed: int) -> PRNGKeyArray:
    """The fixed keys that a study averages over: one, if nothing in `operations` is random."""
    count = checks.integer("trajectories", trajectories, 1, 2**20)
    fixed = not any(is_random(one, modes) for one in operations)
    key = seed_key(checks.integer("seed", seed, 0, MAX_SEED))
    return split_key(key, 1 if fixed else count)
