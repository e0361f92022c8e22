"""The error per gate and of an interleaved gate, on sequences whose mean decay is known."""

import json

import numpy as np
import pytest

from gkpjax.results.gate_errors import exponential_decay
from gkpjax.results.intervals import resampled
from gkpjax.results.lifetimes import analyse
from gkpjax.results.loading import curves_of
from gkpjax.results.tally import Samples, Tally, blocks

pytestmark = pytest.mark.filterwarnings("error")

LENGTHS = np.array([0, 1, 2, 4, 8, 16, 25, 40, 55, 70, 90])


def decay(survival, lengths=LENGTHS, floor=0.5):
    survival = np.atleast_2d(survival)
    return exponential_decay(resampled(lengths, survival, np.ones(len(survival)), floor))


def flipped(rng, count, chance):
    """Each step flips the qubit with this chance, which is the error per gate."""
    return (-1.0) ** rng.binomial(np.diff(LENGTHS, prepend=0), chance, (count, 11)).cumsum(1)


def damaged(rng, count, scale):
    """Skewed damage with independent increments. Its mean is 1.5^(-2 x / scale)."""
    shapes = 2 * np.diff(LENGTHS, prepend=0) / scale
    return np.exp(-rng.gamma(shapes, 0.5, (count, 11)).cumsum(1))


def damage_error(scale):
    return 0.5 * (1 - 1.5 ** (-2 / scale))


def result_of(reference, interleaved):
    tallies = {"a": Tally(LENGTHS), "a+G": Tally(LENGTHS)}
    for tally, signal in zip(tallies.values(), (reference, interleaved), strict=True):
        zeros = np.zeros((*signal.shape, 2))
        samples = Samples(0.5 + 0.5 * signal, zeros[..., 0], zeros[..., 0] > 0, zeros, zeros)
        for block in blocks(samples, 0, 0, len(signal)):
            tally.add(block)
    compilers = {"a": {}, "a+G": {"reference": "a"}}
    return curves_of({"dimension": 2, "interleave": "G", "compilers": compilers}, tallies)


@pytest.mark.parametrize("floor", [0.5, 1 / 3, 1 / 8])
@pytest.mark.parametrize("error", [1e-8, 1e-4, 0.01, 0.2])
def test_an_exact_exponential_gives_its_error_whatever_the_readout(floor, error):
    survival = floor + 0.9 * (1 - floor) * (1 - error / (1 - floor)) ** LENGTHS
    survival[0] = 1
    found = decay([survival] * 4, floor=floor)
    assert [found.error.low, found.error.value, found.error.high] == pytest.approx(
        [error] * 3, 1e-6
    )
    np.testing.assert_allclose(found.fit(LENGTHS[1:]), survival[1:], atol=1e-12)
    assert (found.first_length, found.goodness.p_value) == (1, 1)


@pytest.mark.parametrize("kind", ["flips", "damage"])
@pytest.mark.parametrize("count", [64, 256])
def test_intervals_cover_the_error_per_gate(kind, count):
    draw, strength = (flipped, 0.012) if kind == "flips" else (damaged, 30)
    truth = strength if kind == "flips" else damage_error(strength)
    rng = np.random.default_rng(count)
    errors = [decay(0.5 + 0.49 * draw(rng, count, strength)).error for _ in range(200)]
    given = [error for error in errors if error.value]
    assert len(given) >= 196
    assert 180 <= sum(error.low <= truth <= error.high for error in given) <= 198


@pytest.mark.parametrize(
    ("lengths", "signal", "reason"),
    [
        (LENGTHS, np.exp(-((LENGTHS / 40) ** 2)), "not exponential"),
        (LENGTHS, 1 - 1e-9 * LENGTHS**2, "not exponential"),
        (LENGTHS, 0.2 + 0.8 * np.exp(-LENGTHS / 20), "not exponential"),
        ([1, 40, 60, 80], np.minimum(1.3 * np.exp(-np.array([1, 40, 60, 80]) / 40), 1), "not exp"),
        ([1, 10, 100], [0.9, 0.9, 0.9], "flat"),
        ([1, 10, 100], [0.7, 0.8, 0.9], "flat"),
        ([0], [1], "too few"),
        ([0, 10, 20], [1, 0.5, 0.25], "too few"),
        ([1, 2, 1000], [1, 0.999, 0.4], "too few"),
        ([1, 20, 50], [0.97, 0.06, 0], "too few"),
        ([1, 2, 3, 4], [0.8, 0.02, 0, 0], "fully decayed"),
        ([50, 60, 70], [0.05, 0.03, 0.02], "fully decayed"),
    ],
)
def test_says_why_there_is_no_error_per_gate(lengths, signal, reason):
    found = decay(0.5 + 0.5 * np.array(signal), lengths)
    assert (found.error.value, found.fit) == (None, None)
    assert found.error.reason.startswith(reason)


def test_a_bent_curve_is_seen_through_its_correlated_noise():
    rng, bend = np.random.default_rng(0), np.exp(-((LENGTHS / 70) ** 2))
    found = [decay(0.5 + 0.5 * bend * damaged(rng, 256, 60)) for _ in range(20)]
    assert not any(one.goodness.describes for one in found)


def test_a_short_start_up_is_left_out_and_a_small_misfit_widens_the_interval():
    late = decay([0.5 + 0.5 * np.minimum(1.04 * 0.98**LENGTHS, 1)] * 2)
    assert (late.error.value, late.first_length) == (pytest.approx(0.01), 8)
    bent = decay([0.5 + 0.5 * 0.98**LENGTHS * np.exp(-((LENGTHS / 300) ** 2))] * 2).error
    assert bent.low < 0.99 * bent.value and bent.high > 1.01 * bent.value


def test_a_fit_that_misses_the_data_says_so():
    x = LENGTHS[1:]
    for power, describes in (2, True), (4, False):
        survival = 0.5 + 0.5 * np.exp(-((x / 40) ** power))
        found = analyse(LENGTHS, [[1, *survival]] * 2, [1, 1], 0.5)
        assert found.goodness.describes == describes
        assert describes or found.lifetime.reason.startswith("poor fit")
        misses = found.fit(x) - survival
        assert found.goodness.misfit == pytest.approx(misses[np.abs(misses).argmax()], abs=1e-9)
        assert found.crossing.reason is None


def test_the_error_by_length_needs_no_model():
    signal = 0.9 * np.exp(-((LENGTHS / 20) ** 2))
    curve = result_of(signal[None], signal[None])["a"]
    expected = 0.5 * (1 - np.exp(-LENGTHS / 400))
    np.testing.assert_allclose(curve.error_per_gate_by_length[1:-1], expected[1:-1], rtol=1e-9)
    assert np.isnan(curve.error_per_gate_by_length[[0, -1]]).all()
    assert json.loads(json.dumps(curve.to_dict(), allow_nan=False))["error_per_gate"] is None
    steady = result_of(*[0.98 ** LENGTHS[None]] * 2)["a"]
    assert steady.mean_error_per_gate.value == pytest.approx(0.01, rel=1e-3)


@pytest.mark.slow
def test_paired_intervals_cover_a_gates_error():
    rng, truth, gates = np.random.default_rng(0), damage_error(150), []
    for _ in range(200):
        steps = damaged(rng, 64, 30)
        result = result_of(steps, steps * damaged(rng, 64, 150))
        gates.append(result.interleaved["a"])
    for errors in [gate.error for gate in gates], [gate.mean_error for gate in gates]:
        assert 180 <= sum(bool(e.value and e.low <= truth <= e.high) for e in errors) <= 198
    result = result_of(steps, steps * 0.9999**LENGTHS)
    own, gate = result["a"].error_per_gate, result.interleaved["a"].error
    assert gate.low < 5e-5 < gate.high and gate.high - gate.low < (own.high - own.low) / 100


def test_a_gate_between_bent_curves_has_an_error_by_length():
    steps = np.exp(-((LENGTHS[None] / 40) ** 2)).repeat(3, axis=0)
    gate = result_of(steps, steps * 0.99**LENGTHS).interleaved["a"]
    assert gate.error.value is None and gate.error.reason.startswith("not exponential")
    np.testing.assert_allclose([gate.mean_error.value, *gate.error_by_length[2:]], 0.005)
    unpaired = result_of(steps[:2], steps).interleaved["a"].mean_error
    assert unpaired.low is None and "different sequences" in unpaired.reason


def test_wild_data_give_ordered_finite_numbers_or_a_reason():
    rng = np.random.default_rng(0)
    for _ in range(60):
        lives = 90 * rng.lognormal(-1, 2, (2, rng.choice([2, 3, 16]), 1))
        signals = np.exp(-((LENGTHS / lives) ** rng.uniform(0.5, 2)))
        noise = rng.choice([0, 0.01, 0.5]) * rng.normal(size=signals.shape)
        result = result_of(*(signals + noise).clip(-1, 1))
        gate = result.interleaved["a"]
        for one in result["a"].error_per_gate, gate.error, gate.mean_error:
            known = [value for value in (one.low, one.value, one.high) if value is not None]
            assert np.isfinite(known).all() and known == sorted(known)
            assert (one.reason is None) == (len(known) == 3)
