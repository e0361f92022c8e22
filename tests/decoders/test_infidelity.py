"""The logical channel as an integral, against the lattice sums and plain sampling."""

import json

import jax
import numpy as np
import pytest

import gkpjax as gk
from gkpjax.decoders.advice import decoder_advice
from gkpjax.decoders.rounding import cell_of


def test_the_integral_is_the_sum():
    code, noise = gk.hexagonal(), gk.Loss(0.9)
    found = gk.channel_infidelity(code, noise, samples=4096)
    exact = 1 - gk.logical_channel(code, noise).average_gate_fidelity()
    assert found.stderr < 0.01 * found.value
    assert abs(found.value - exact) < 4 * found.stderr + 1e-3 * exact


@pytest.mark.parametrize("seed", range(3))
def test_a_cell_of_any_metric_finds_the_closest_point(seed):
    rng = np.random.default_rng(seed)
    basis, points = rng.normal(size=(4, 4)) + 2 * np.eye(4), rng.uniform(-1, 1, (4, 200))
    found = jax.jit(lambda metric, x: cell_of(metric).closest(x))(basis.T @ basis, points)
    nearby = np.indices((9,) * 4).reshape(4, -1, 1) - 4
    least = (np.einsum("ij,jkl->ikl", basis, points[:, None] - nearby) ** 2).sum(0).min(0)
    assert (((basis @ (points - found)) ** 2).sum(0) <= least + 1e-9).all()


@pytest.mark.parametrize("name", ["square", "hexagonal", "tesseract", "d4"])
def test_a_decoder_that_is_not_the_best_is_named(name):
    code = gk.load_code(name)
    homodyne, best = (
        decoder_advice(decoder, code.canonical_generators, code.divisors)
        for decoder in ("homodyne", "closest-point")
    )
    assert best is None
    assert (homodyne is None) == (name == "square")


@pytest.mark.slow
def test_a_sweep_ranks_codes_at_equal_photons(cli, tmp_path):
    study = tmp_path / "codes.toml"
    study.write_text(
        'objective = "infidelity"\ncode = ["square", "d4"]\nepsilon = 0.1\n'
        "transmissivity = 0.95\nsamples = 1024"
    )
    status, out, _ = cli("sweep", study, "--json", "--plot", tmp_path / "codes.png")
    errors = sorted(one["infidelity"] for one in json.loads(out)["results"])
    assert status == 0
    np.testing.assert_allclose(errors, [4.8e-5, 1.86e-3], rtol=0.05)
