"""Studies: a grid of benchmarking runs, from a TOML file or a dictionary."""

import functools
import inspect
import itertools
import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..lattice.code import Code
from ..lattice.files.loading import load_code
from ..lattice.registry import CODES
from ..noise.registry import NOISELESS
from ..results.result import LRBResult
from ..support.errors import InputError, unknown_name
from ..support.files import as_text, checked_path, read_bytes
from .run import run_lrb, run_points
from .settings import Settings, checked_effort, checked_settings

MAX_POINTS = 10_000
_CODE_AXES = "code", "modes", "dimension"
_AXES = (*_CODE_AXES, "gates", "decoder", "frame", "walk_length", "epsilon", *NOISELESS)
_SHARED = "compilers", "lengths", "seed", "precision", "tolerance", "noise"
_KEYS = (*_AXES, *_SHARED, "order", "sequences", "target_stderr")
_DEFAULTS: dict[str, Any] = {
    **NOISELESS,
    **{key: option.default for key, option in inspect.signature(run_lrb).parameters.items()},
    **{"code": "square", "modes": None, "dimension": None, "order": None},
}


def run_sweep(
    study: str | os.PathLike | Mapping[str, Any],
    *,
    sequences: int | None = None,
    target_stderr: float | None = None,
    out: str | os.PathLike | None = None,
    memory: float | None = None,
    progress: bool = False,
) -> list[LRBResult]:
    """Benchmark every point of a grid, and return their results in its order.

    `study` is a TOML file or a dictionary, with the keys of `run_lrb` and `load_code`. A list under
    code, modes, dimension, gates, decoder, frame, walk_length, epsilon or a noise strength is an
    axis. A code is a name, a file or a `Code`. The options are those of `run_lrb`, and override the
    study's.

    >>> study = {"epsilon": [0.1, 0.2], "compilers": ["lift"], "lengths": [1, 20], "sequences": 32}
    >>> [result.settings["epsilon"] for result in gk.run_sweep(study)]
    [0.1, 0.2]
    """
    folder = Path()
    if not isinstance(study, Mapping):
        path = checked_path("study", study)
        study, folder = _read_study(path), path.parent
    values = _DEFAULTS | _checked_keys(study)
    sequences = values["sequences"] if sequences is None else sequences
    target_stderr = values["target_stderr"] if target_stderr is None else target_stderr
    effort = checked_effort(sequences, target_stderr, out, memory, progress)
    return run_points(_points(values, folder), effort)


def _read_study(path: Path) -> dict[str, Any]:
    text = as_text(read_bytes(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Lines look like code = "square" or '
            "epsilon = [0.1, 0.2]."
        ) from error


def _checked_keys(study: Mapping[str, Any]) -> dict[str, Any]:
    values = {}
    for given, value in study.items():
        key = str(given).lower().replace("-", "_")
        if isinstance(value, Mapping) and key not in ("lengths", "compilers"):
            raise InputError(f"A study has no table [{given}]. Put its keys at the top level.")
        if key not in _KEYS:
            raise unknown_name("study key", given, _KEYS)
        if key in values:
            raise InputError(f"The study gives {key} twice. Keep one.")
        values[key] = value
    if not values:
        raise InputError("The study is empty. Give it an axis, such as epsilon = [0.1, 0.2].")
    return values


def _axis(key: str, value: Any) -> list:
    listed = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    entries = list(value) if listed else [value]
    if not entries or isinstance(value, Mapping):
        raise InputError(f"{key} must be one value or a list of them; got {value!r:.80}.")
    for entry in entries if key in _CODE_AXES else ():
        kinds = (str, os.PathLike, Code) if key == "code" else (int, np.integer, type(None))
        if not isinstance(entry, kinds) or isinstance(entry, bool):
            wanted = "a name or a file" if key == "code" else "an integer"
            raise InputError(f"Each entry of {key} must be {wanted}; got {entry!r:.80}.")
    return entries


def _points(values: dict[str, Any], folder: Path) -> list[Settings]:
    """Every point is checked before any is run."""
    axes = {key: _axis(key, values[key]) for key in _AXES}
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"The study has {count:,} points, over {MAX_POINTS:,}. Split it.")

    @functools.cache
    def code_of(index: int, modes: int | None, dimension: int | None) -> tuple[Code, str]:
        source = axes["code"][index]
        if isinstance(source, Code):
            if modes not in (None, source.modes) or dimension is not None:
                raise InputError("modes and dimension apply to names and files, not to a Code.")
            return source, f"code {index}"
        named = str(source).lower() in CODES
        found = folder / source if not named and (folder / source).exists() else source
        code = load_code(found, modes=modes, dimension=dimension, order=values["order"])
        return code, str(source)

    points, shared = [], {key: values[key] for key in _SHARED}
    for entries in itertools.product(*(axes | {"code": range(len(axes["code"]))}).values()):
        point: dict[str, Any] = dict(zip(axes, entries, strict=True))
        code, label = code_of(*(point.pop(key) for key in _CODE_AXES))
        points.append(checked_settings(code, label=label, **point, **shared))
    return points
