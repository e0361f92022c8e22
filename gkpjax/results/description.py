"""The settings of a run as plain JSON values, and when two such descriptions mean the same run."""

import contextlib
import hashlib
import inspect
import json
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..compilers.lift import LiftCompiler
from ..compilers.registry import COMPILERS
from ..decoders.readout import DECODERS
from ..runs.settings import STRENGTHS, Settings

Description = dict[str, Any]
# These name or annotate a run, and do not change its numbers.
_REMARKS = "label", "lift_proven_minimal"
_MATRICES = "generators", "gauge", "canonical_generators"


def describe(point: Settings) -> Description:
    code, decoder = point.code, point.chosen_decoder
    lifts = [one for one in point.compilers.values() if isinstance(one, LiftCompiler)]
    plain = "gates", "frame", "seed", "precision", "tolerance"
    return {
        "label": point.label,
        "modes": code.modes,
        "divisors": [int(divisor) for divisor in code.divisors],
        "dimension": int(code.dimension),
        "code": {key: np.asarray(getattr(code, key), float).tolist() for key in _MATRICES},
        **{key: getattr(point, key).tolist() for key in STRENGTHS},
        "noise": [_fingerprint(operation) for operation in point.noise],
        "decoder": decoder.name if type(decoder) in DECODERS.values() else _fingerprint(decoder),
        "decoder_samples": decoder.samples,
        **{key: getattr(point, key) for key in plain},
        "compilers": {
            name: {
                "kind": one.name if type(one) in COMPILERS.values() else _fingerprint(one),
                "walk_length": getattr(one, "walk_length", None),
                "lengths": point.lengths[name] and list(point.lengths[name] or ()),
            }
            for name, one in point.compilers.items()
        },
        "lift_proven_minimal": bool(lifts[0].proven_minimal) if lifts else None,
    }


def essence(description: Description, *ignored: str) -> Description:
    """What fixes the numbers. Machines may differ in the last digits of a code's matrices."""
    kept = {key: value for key, value in description.items() if key not in (*_REMARKS, *ignored)}
    if "code" in kept:
        kept["code"] = {key: (np.round(v, 11) + 0.0).tolist() for key, v in kept["code"].items()}
    return kept


def identifier(description: Description, *ignored: str) -> str:
    return _digest(json.dumps(essence(description, *ignored), sort_keys=True))


def _fingerprint(value: Any) -> str:
    """The class of an object, and a digest of its fields and, if it can be read, its source."""
    arrays = [leaf for leaf in jax.tree.leaves(value) if eqx.is_array(leaf)]
    parts = [eqx.tree_pformat(value), *(np.asarray(leaf).tobytes().hex() for leaf in arrays)]
    if not type(value).__module__.startswith("gkpjax."):
        with contextlib.suppress(OSError, TypeError):
            parts.append(inspect.getsource(type(value)))
    return f"{type(value).__name__}#{_digest(''.join(parts))}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
