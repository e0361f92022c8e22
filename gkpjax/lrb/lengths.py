"""Choosing lengths from a pilot run, which depends on the seed but not on the sequence count."""

import numpy as np

from .engine import Engine
from .fit import ONE_OVER_E

PILOT_SEQUENCES = 32
_POINTS = 12
_SPAN = 2.0
_LONGEST = 2**17
# The pilot gives up here if the survival has not started to fall.
_FLAT_AT = 2**12


def automatic_lengths(engine: Engine, name: str, chunk: int) -> tuple[int, ...]:
    """Evenly spaced lengths from 1 to twice the pilot's 1/e point."""
    probes = np.unique(np.round(2 ** np.arange(0, np.log2(_LONGEST) + 0.1, 1 / 3)).astype(int))
    floor, first = 1 / engine.settings.code.dimension, None
    # Running a whole chunk reuses the kernels that the run itself compiles.
    chunks = range(0, PILOT_SEQUENCES, chunk)
    pilots = [engine.columns(name, start + np.arange(chunk), probes.tolist()) for start in chunks]
    for length, columns in zip(probes.tolist(), zip(*pilots, strict=True), strict=True):
        survival = np.concatenate([column.survival for column in columns])[:PILOT_SEQUENCES]
        signal = (survival.mean(dtype=float) - floor) / (1 - floor)
        first = signal if first is None else first
        if signal < ONE_OVER_E * first or signal < 1e-3:
            return _grid(_SPAN * length * 0.9)
        if length >= _FLAT_AT and _is_flat(engine, first - signal):
            break
    return _grid(length)


def _is_flat(engine: Engine, fall: float) -> bool:
    """No fall so far, and no loss or dephasing that would cause one later."""
    settings = engine.settings
    quiet = (settings.transmissivity == 1).all() and not settings.dephasing.any()
    return bool(quiet and fall < 1e-6)


def _grid(longest: float) -> tuple[int, ...]:
    """Multiples of a step with two significant digits, after 1."""
    step = max(float(f"{longest / _POINTS:.2g}"), 1)
    count = _POINTS if longest > _POINTS else max(round(longest), 6)
    return tuple(sorted({1, *(round(step * k) for k in range(1, count + 1))}))
