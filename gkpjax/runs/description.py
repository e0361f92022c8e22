"""The settings of a run as plain JSON values.

Stored identifiers are digests of these, so what a released setting gives here cannot change.
"""

import contextlib
import dataclasses
import inspect
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..compilers.exact import ExactCompiler
from ..compilers.registry import COMPILERS
from ..corrections.registry import CORRECTIONS, OPTIONS
from ..decoders.registry import DECODERS
from ..lattice.code import Code
from ..results.identity import Description, digest, without_defaults
from ..support.errors import Notice
from ..support.registry import Registry
from .settings import Settings

_MATRICES = "generators", "gauge", "canonical_generators"
# A description has these fields of a compiler or a decoder in entries of their own.
_DESCRIBED = {"code", "walk_length", "samples", *OPTIONS}


def describe(point: Settings, *, stored: bool = False) -> Description:
    code, decoder, compilers = point.code, point.chosen_decoder, point.compilers
    lifts: list[Any] = [one for one in compilers.values() if one.lifts_envelopes]
    gate = point.interleave and str(point.interleave)
    return {
        "label": point.label,
        "modes": code.modes,
        "divisors": [int(divisor) for divisor in code.divisors],
        "dimension": int(code.dimension),
        "code": describe_code(code),
        "epsilon": point.epsilon.tolist(),
        **point.named.described(),
        "noise": [fingerprint(operation, stored) for operation in point.noise],
        "decoder": kind(decoder, DECODERS, stored),
        "decoder_samples": decoder.samples,
        "gates": str(point.gates),
        **{key: getattr(point, key) for key in ("frame", "seed", "precision", "tolerance")},
        "compilers": {
            name: {
                "kind": kind(one, COMPILERS, stored),
                "walk_length": getattr(one, "walk_length", None),
                "lengths": point.lengths[name] and list(point.lengths[name] or ()),
                **({"reference": point.references[name]} if name in point.references else {}),
            }
            for name, one in compilers.items()
        },
        "lift_proven_minimal": bool(lifts[0].proven_minimal) if lifts else None,
        **without_defaults(
            {"initial": point.initial, "interleave": gate, "stream": point.stream.name}
        ),
        **(_model(point, stored) if point.method.is_modelled else {}),
    }


def _model(point: Settings, stored: bool) -> Description:
    method = point.method
    return {
        **(
            {"correction": kind(method.correction, CORRECTIONS, stored)}
            if method.correction
            else {}
        ),
        **method.described(),
        "model": method.remarks(point.code, point.operations),
        "cautions": method.cautions(point.code, point.epsilon),
    }


def describe_code(code: Code) -> dict[str, list]:
    return {key: np.asarray(getattr(code, key), float).tolist() for key in _MATRICES}


def kind(value: Any, registry: Registry, stored: bool) -> str:
    """The registered name, if that says all. Private fields follow from the others."""
    if isinstance(value, str):
        return value
    options = {field.name for field in dataclasses.fields(value) if field.name[0] != "_"}
    named = registry.holds(value) and options <= _DESCRIBED
    return value.name if named else fingerprint(value, stored)


def fingerprint(value: Any, stored: bool) -> str:
    """The class of an object, and a digest of its fields and, if it can be read, its source."""
    name, plain = type(value).__name__, jax.tree.map(_portable, value, is_leaf=_has_tables)
    arrays = [leaf for leaf in jax.tree.leaves(plain) if eqx.is_array(leaf)]
    parts = [eqx.tree_pformat(plain), *(np.asarray(leaf).tobytes().hex() for leaf in arrays)]
    if stored and " at 0x" in parts[0]:
        warnings.warn(
            f"{name} holds an object that prints only its address, so this run cannot be resumed. "
            "Give that object's class a __repr__ that shows its contents, or make it a dataclass.",
            Notice,
            stacklevel=2,
        )
    if not type(value).__module__.startswith("gkpjax."):
        with contextlib.suppress(OSError, TypeError):
            parts.append(inspect.getsource(type(value)))
    return f"{name}#{digest(''.join(parts))}"


def _has_tables(value: Any) -> bool:
    return isinstance(value, ExactCompiler) and COMPILERS.holds(value)


def _portable(leaf: Any) -> Any:
    """A named compiler stands for its options, since its tables may differ between releases."""
    if not _has_tables(leaf):
        return leaf
    return leaf.name, {key: value for key, value in vars(leaf).items() if key[0] != "_"}
