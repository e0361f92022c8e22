"""The matching graph, against exact arithmetic and enumeration."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import stim

import gkpjax as gk
from gkpjax.sampling.outer.graph import MatchingGraph


def graph_of(*errors):
    return MatchingGraph(stim.DetectorErrorModel("\n".join(f"error(0.1) {e}" for e in errors)))


@pytest.mark.parametrize(
    "chances",
    [(0.1, 0.2, 0.3), (1e-30, 1e-31, 1e-200), (0.9, 0.2, 0.01), (0.9, 0.8, 0.4), (0.5, 0.1, 0.1)],
)
def test_parallel_errors_flip_their_edge_when_an_odd_number_happen(chances):
    odd = (1 - math.prod(1 - 2 * Fraction(p) for p in chances)) / 2
    odds = np.array([[math.log((1 - p) / p) for p in chances]])
    weights = graph_of(*["D0 L0"] * 3).weights(odds)
    np.testing.assert_allclose(weights, [[math.log((1 - odd) / odd)]], rtol=1e-12, atol=1e-14)


def test_certain_and_impossible_errors_have_finite_weights():
    weights = graph_of("D0 L0", "D0").weights(np.array([[np.inf, -np.inf]]))
    np.testing.assert_allclose(weights, [[700, -700]])


@pytest.mark.parametrize("seed", range(20))
def test_a_shot_gets_its_lightest_explanation(seed):
    """Random graphs, with negative weights, undetectable errors and rival parallel edges."""
    rng = np.random.default_rng(seed)
    symptoms = set()
    while len(symptoms) < 9:
        detectors = tuple(sorted(rng.choice(5, rng.integers(3), replace=False)))
        symptoms.add(detectors + tuple(5 + np.flatnonzero(rng.random(2) < 0.3)))
        symptoms.discard(())
    flipped = np.array([[bit in symptom for bit in range(7)] for symptom in symptoms], int)
    lines = [" ".join(f"D{k}" if k < 5 else f"L{k - 5}" for k in one) for one in symptoms]
    text = "".join(f"error(0.1) {line}\n" for line in lines)
    graph = MatchingGraph(stim.DetectorErrorModel(text + "detector D4\nlogical_observable L1"))

    subsets = np.array(list(itertools.product((0, 1), repeat=9)))
    effects = subsets @ flipped % 2 == 1
    syndromes, odds = effects[rng.choice(512, 40), :5], rng.normal(2, 2, (40, 9))
    fits = (effects[None, :, :5] == syndromes[:, None]).all(axis=2)
    expected = effects[np.where(fits, odds @ subsets.T, np.inf).argmin(axis=1), 5:]

    weights = graph.weights(odds[:, graph.errors])
    events, flips = graph.after_likely_edges(syndromes.take(graph.detectors, axis=1), weights)
    np.testing.assert_array_equal(flips ^ graph.match_each(events, weights), expected)


def test_parts_that_touch_no_observable_are_left_out_and_need_not_match():
    graph = graph_of("D0 D1 D2", "D3 L0", "D3 D4", "D4 ^ D0")
    assert graph.detectors.tolist() == [3, 4]
    assert graph.checks.shape == (2, 3)


def test_an_error_of_three_detectors_is_refused():
    with pytest.raises(gk.InputError, match=r"3 detectors \(D0 D1 D2\).*--dem-out"):
        graph_of("D0 D1 D2", "D2 L0")


def test_events_that_no_error_explains_are_refused():
    with pytest.raises(gk.InputError, match="their own sampler"):
        graph_of("D0 D1 L0").match_each(np.array([[True, False]]), np.ones((1, 1)))
