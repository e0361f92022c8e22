"""Timing shared by the benchmarks."""

import time


def seconds(function):
    """The wall time of one call, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best_seconds(function, repeats=3):
    return min(seconds(function)[0] for _ in range(repeats))


def best_in_turns(first, second, repeats=5):
    """The best time of each. Taking turns exposes both to the same drift in the machine's speed."""
    times = [(seconds(first)[0], seconds(second)[0]) for _ in range(repeats)]
    return tuple(map(min, zip(*times, strict=True)))


def duration(value):
    unit, scale = ("s", 1) if value >= 1 else ("ms", 1e-3) if value >= 1e-3 else ("µs", 1e-6)
    return f"{value / scale:.3g} {unit}"
