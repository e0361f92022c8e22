"""Inputs, interleaving, and your own gates and sequences."""

import numpy as np
import pytest

import gkpjax as gk

USUAL = {"compilers": ["lift"], "lengths": [1, 20, 400], "transmissivity": 0.9, "sequences": 32}


def test_random_inputs_end_at_the_floor_and_are_kept_apart_in_files(tmp_path):
    out = tmp_path / "results.jsonl"
    zero, random = gk.run_sweep(USUAL | {"initial": ["zero", "random"]}, out=out)
    # All that is left at the last length is vacuum, which mostly reads zero.
    assert zero["lift"].survival[-1] > 0.7
    assert random["lift"].survival[-1] == pytest.approx(0.5, abs=1e-7)
    assert "initial" not in zero.settings and random.settings["initial"] == "random"
    loaded = {one.coordinates()["initial"]: one["lift"].survival for one in gk.load_results(out)}
    np.testing.assert_array_equal(loaded["zero"], zero["lift"].survival)
    np.testing.assert_array_equal(loaded["random"], random["lift"].survival)


def test_an_unknown_input_is_refused(cli):
    status, _, error = cli("lrb", "--initial", "randm")
    assert status and "random" in error
