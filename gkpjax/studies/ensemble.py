"""The epsilon that best survives random sequences."""

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from ..compilers.base import Compiler
from ..decoders.base import Decoder
from ..lattice.code import Code
from ..lrb.batch import lrb_survival
from ..lrb.limits import require_size
from ..lrb.reading import affordable_decoder
from ..noise.description import Noise
from ..states.preparation import grid_state
from ..states.state import GridState
from ..support.errors import InputError
from ..support.precision import in_default_precision
from .failure import EPSILON_BOUNDS, epsilon_per_mode, least_failure, resolution
from .optimizer import Optimum


def best_lrb_epsilon(
    code: Code,
    noise: Noise,
    *,
    length: int = 100,
    start: ArrayLike = 0.1,
    bounds: tuple[float, float] = EPSILON_BOUNDS,
    compiler: str | Compiler = "lift",
    sequences: int = 256,
    gates: str = "clifford",
    decoder: str | Decoder = "homodyne",
    frame: str = "lab",
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
) -> Optimum:
    """The epsilon of each mode with the greatest `lrb_survival` at one `length`.

    The loss is 1 - survival, on the fixed sequences of `seed`, with `initial="random"`. The
    all-zero state alone would favour a large epsilon, because vacuum mostly reads zero.
    """
    require_size(code)
    with in_default_precision():
        widths = epsilon_per_mode(start, bounds, code.modes)
        state = grid_state(code, epsilon=widths.start)
        require_full_sum(decoder, state)

        def failure(epsilon: Array) -> Array:
            estimate = lrb_survival(
                grid_state(code, epsilon=epsilon), noise, lengths=[length], compiler=compiler,
                sequences=sequences, gates=gates, decoder=decoder, frame=frame, seed=seed,
                initial="random", with_error=True,
            )  # fmt: skip
            failed = 1 - estimate.value[0]
            return failed * jnp.where(estimate.bound[0] < 0.01 * failed + resolution(), 1, np.nan)

        return least_failure(failure, widths, optimizer, steps, 1 - 1 / code.dimension)


def require_full_sum(decoder: str | Decoder, state: GridState) -> None:
    """A sampled sum jumps as its parameters move, which defeats a search."""
    if affordable_decoder(decoder, state).samples is not None:
        raise InputError(
            f"A study needs the decoder's whole sum, which on {state.modes} mode(s) would be "
            "sampled. Use fewer modes, the pauli decoder, or a decoder object without `samples`."
        )
