"""When two descriptions, which are plain JSON values, mean the same run."""

import hashlib
import json
from typing import Any

import numpy as np

from ..corrections.registry import OPTIONS
from ..noise.registry import ALWAYS_LISTED, NOISELESS

Description = dict[str, Any]
# These name or annotate a run, and do not change its numbers.
_REMARKS = "label", "lift_proven_minimal", "source", "distance", "error_means", "model", "cautions"
CORRECTION_KEYS = "correction", "correct_every", *OPTIONS
# Settings that format version 1 did not have. At its default such a setting is no part of a run's
# identity, so adding one leaves every stored identifier valid.
LATER_DEFAULTS: dict[str, Any] = (
    {name: off for name, off in NOISELESS.items() if name not in ALWAYS_LISTED}
    | {"initial": "zero", "interleave": None, "method": "sum", "stream": "gates"}
    | dict.fromkeys(CORRECTION_KEYS)
)


def without_defaults(settings: Description) -> Description:
    return {k: v for k, v in settings.items() if (k, v) not in LATER_DEFAULTS.items()}


def essence(description: Description, *ignored: str) -> Description:
    """What fixes the numbers. Machines may differ in the last digits of a code's matrices."""
    kept = {k: v for k, v in without_defaults(description).items() if k not in _REMARKS + ignored}
    if "code" in kept:
        kept["code"] = {key: (np.round(v, 11) + 0.0).tolist() for key, v in kept["code"].items()}
    return kept


def identifier(description: Description, *ignored: str) -> str:
    return digest(json.dumps(essence(description, *ignored), sort_keys=True))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
