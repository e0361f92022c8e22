"""The surface code, through the engine and the decoders, against published values."""

import importlib
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("published")


@pytest.mark.slow
@pytest.mark.parametrize("distance", [3, 5])
def test_published_fidelities_of_the_surface_code(benchmark, distance):
    """Lin, Chamberland and Noh, PRX Quantum 4, 040334. Our standard error is at most 3%."""
    fidelities = {3: [0.920853, 0.727237], 5: [0.955426, 0.726254]}[distance]
    errors = [
        benchmark.logical_errors(distance, [deviation], "analog", chunks)[0]
        for deviation, chunks in ((0.497959, 6), (0.6, 1))
    ]
    np.testing.assert_allclose(errors, 1 - np.array(fidelities), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sizes", "published"), [("analog", (5, 11), 0.602), ("matching", (9, 19), 0.545)]
)
def test_published_thresholds_of_the_surface_code(benchmark, name, sizes, published):
    """Without analog weights, small codes cross well below the limit."""
    value, spread = benchmark.threshold(name, sizes, published + np.array([-0.02, 0, 0.02]), 4)
    assert spread < 0.004
    assert value == pytest.approx(published, abs=0.012)
