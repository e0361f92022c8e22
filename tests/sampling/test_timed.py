"""Sampling on a device whose operations take time."""

import jax
import numpy as np
import pytest
import stim

import gkpjax as gk

T1 = 50.0
DURATIONS = {"one_mode_gate": "1us", "two_mode_gate": "3us", "measurement": "2us"}
CIRCUIT = stim.Circuit("H 0\nTICK\nCX 0 1\nTICK\nH 1\nH 1\nTICK\nM 0 1")


def device(**times):
    return gk.Device(t1=f"{T1}us", durations=DURATIONS, **times)


@pytest.mark.parametrize("displacement", [0, 0.01])
def test_time_is_charged_by_the_clock_and_other_noise_by_the_tick(displacement):
    text = "X 0\nX 0\nTICK\nREPEAT 3 {\nTICK\n}\nM 0"
    schedule = gk.compile_circuit(stim.Circuit(text), compiler="constant", pauli_frame=True)
    more = gk.DisplacementNoise(displacement)
    timed = gk.ShotSampler(schedule, noise=[device(), more])
    # Two gates, three empty layers and the measurement; the displacements come after each layer.
    loss = lambda us: gk.Loss(np.exp(-us / T1))  # noqa: E731
    once = gk.compile_circuit(stim.Circuit("TICK\nM 0"))
    plain = gk.ShotSampler(once, noise=[loss(2), more, *[loss(1), more] * 3, loss(2)])
    np.testing.assert_allclose(timed.error_model().variance, plain.error_model().variance)


@pytest.mark.parametrize("times", [{}, {"t2": "90us"}])
def test_rates_are_those_of_the_exact_sums(times):
    options = {"epsilon": 0.1, "noise": device(**times)}
    sampled = gk.sample_circuit(CIRCUIT, compiler="constant", shots=100_000, **options)
    (exact,) = gk.predict_circuit(CIRCUIT, compilers="constant", **options)
    assert sampled.error_rate == pytest.approx(exact.error_rate.value, rel=0.05)


def test_t1_can_be_traced_and_durations_cannot():
    sampler = gk.ShotSampler(gk.compile_circuit(CIRCUIT), noise=device())

    def flips(t1, gate="1us"):
        noise = gk.Device(t1=(t1, "us"), durations=DURATIONS | {"one_mode_gate": gate})
        records = sampler.with_noise(epsilon=0.1, noise=noise)(jax.random.key(0), 50_000).records
        return (records[:, 0] ^ records[:, 1]).mean()

    assert jax.jit(flips)(T1) == pytest.approx(float(flips(T1)), rel=0.08)
    assert flips(T1, "5us") > 1.5 * flips(T1)
    with pytest.raises(gk.InputError, match="durations cannot be traced"):
        jax.jit(lambda gate: flips(T1, (gate, "us")))(1.0)
