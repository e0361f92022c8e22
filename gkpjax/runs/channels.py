"""A sweep of logical channels."""

from collections.abc import Iterable
from typing import Any

from ..decoders.infidelity import channel_infidelity
from ..lattice.code import Code
from ..lrb.limits import require_size
from ..noise.description import as_operations
from ..noise.named import NamedNoise, with_device_named
from ..results.channels import ChannelResult
from ..support import checks
from ..support.files import legible
from ..support.precision import in_default_precision
from .description import describe_code, fingerprint

CHANNEL_DEFAULTS = {"steps": 1, "samples": None, "seed": 0, "noise": None}


def channel_points(points: Iterable[dict[str, Any]]) -> list[ChannelResult]:
    """Every point is checked before any is run."""
    with in_default_precision():
        return [_result(*checked) for checked in [_checked(**point) for point in points]]


def _checked(
    *, code: Code, label: str, epsilon: Any, noise: Any, steps: Any, samples: Any, seed: Any,
    **strengths: Any,
) -> tuple[Code, list, dict[str, Any]]:  # fmt: skip
    require_size(code)
    strengths, noise = with_device_named(strengths, noise)
    named, extra = NamedNoise.checked(strengths, code.modes), as_operations(noise, code.modes)
    widths = checks.host_strength("epsilon", checks.positive_epsilon(epsilon), code.modes)
    settings = {
        "label": legible(label),
        "modes": code.modes,
        "dimension": int(code.dimension),
        "code": describe_code(code),
        "epsilon": widths.tolist(),
        **named.described(),
        "noise": [fingerprint(operation, False) for operation in extra],
        "steps": checks.integer("steps", steps, 0, 10**6),
        "samples": samples,
        "seed": seed,
    }
    return code, [named.noise, *extra], settings


def _result(code: Code, noise: list, settings: dict[str, Any]) -> ChannelResult:
    options = {key: settings[key] for key in ("epsilon", "steps", "samples", "seed")}
    estimate = channel_infidelity(code, noise, **options)
    return ChannelResult(settings, float(estimate.value), float(estimate.stderr))
