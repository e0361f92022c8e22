"""A faster homodyne readout, for sequences that end on a round envelope under uniform damping.

The noise then mixes no quadratures, so each mode's lattice sum depends on one axis alone, and is
worked out once for each value on it.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..compilers.base import Compiler
from ..compilers.idle import IdleCompiler
from ..compilers.least_noise import LeastNoiseCompiler
from ..compilers.lift import LiftCompiler
from ..decoders.quadrature import BinWeights, HomodyneDecoder, along_z
from ..lattice.code import Code
from ..noise.step import StepNoise
from ..states.estimate import Estimate
from ..states.state import GridState

_CLOSE_EXACTLY = IdleCompiler, LiftCompiler, LeastNoiseCompiler


class SeparableHomodyne(HomodyneDecoder):
    reach: int = eqx.field(static=True)

    def all_zero(self, state: GridState, tolerance: Array, key: PRNGKeyArray | None) -> Estimate:
        return along_z(
            BinWeights, state, tolerance, samples=self.samples, key=key, reach=self.reach
        )


def fastest_decoder(
    decoder: Any, code: Code, compiler: Compiler, noise: StepNoise, epsilon: float, tolerance: float
) -> Any:
    """The decoder for fresh states of this least epsilon, in a form that gives the same values."""
    lattice = code.lattice
    apart = all(len(one.modes) == 1 and one.pairs == one.modes for one in lattice.components)
    plain = (
        type(decoder) is HomodyneDecoder and type(compiler) in _CLOSE_EXACTLY and not noise.parts
    )
    if not (plain and apart and code.deformation is None and min(lattice.dims) > 1 < code.modes):
        return decoder
    shortest = (np.linalg.norm(lattice.basis, axis=1) / lattice.d)[code.modes :].min()
    decay = np.pi / 2 * math.tanh(epsilon) * shortest**2
    reach = math.sqrt((6 + 4 * code.modes - math.log(tolerance)) / (0.75 * decay))
    # Few sizes mean few kernels in a sweep.
    return SeparableHomodyne(1 << math.ceil(math.log2(reach)), samples=decoder.samples)
