"""sBs rounds, as data and simulated in Fock space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import as_complex, fock_cases, mode_state, omega, random_symplectic

import gkpjax as gk

CASES = fock_cases("sbs")


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", CASES)
def test_reference(name):
    inputs, outputs, tolerance = (CASES[name][key] for key in ("inputs", "outputs", "tolerance"))
    target, shift = mode_state(inputs["mode"]), inputs["initial_shift"]
    envelope = gk.Gaussian(inputs["mode"]["envelope_M"], inputs["mode"]["envelope_mu"])
    rounds = gk.sbs_rounds(
        target.code, inputs["mode"]["eps"], envelope=envelope, rounds=inputs["rounds"]
    )
    codeword = gk.apply(gk.Gaussian(np.eye(2), shift), target)
    run = gk.fock.simulate_sbs(
        rounds,
        codeword if inputs["initial"] == "codeword" else None,
        cutoff=480 if inputs["rounds"] == 16 else 360,
        transmissivity=inputs["transmissivity"],
        points=inputs["chi_points"],
    )
    for found, expected in [
        (run.code_fidelity, outputs["code_fidelity"]),
        (run.mean_photons[:, 0], outputs["mean_photons"]),
        (run.characteristic, as_complex(outputs["chi"])),
    ]:
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.slow
def test_a_two_mode_code_with_odd_products_is_stabilised():
    rng = np.random.default_rng(0)
    code = gk.Code.from_generators(gk.tesseract().generators, [0.2, 0, 0.5, 0.9])
    envelope = gk.Gaussian(random_symplectic(rng, 2, 0.05), [0.1, 0, -0.1, 0.05])
    rounds = gk.sbs_rounds(code, [0.22, 0.25], envelope=envelope, rounds=40)
    run = gk.fock.simulate_sbs(rounds, cutoff=21, transmissivity=[0.999, 1], points=code.generators)
    assert run.code_fidelity[0] < 0.5
    assert run.code_fidelity[-4:].min() > 0.9
    # Each stabilizer has the tracked phase, which is not the first one.
    stabilizers = np.asarray(run.characteristic * np.exp(2j * np.pi * rounds.gauge))[-8:]
    assert np.abs(np.angle(stabilizers)).max() < 0.2
    assert np.ptp(rounds.gauge[-8:], axis=0) == pytest.approx(0.5)


@pytest.mark.parametrize("code", [gk.d4(), gk.square(dimension=3), gk.square(dimension=4)])
def test_tracking_follows_the_commutation_relations(code):
    order = np.random.default_rng(0).integers(2 * code.modes, size=9)
    rounds, form = gk.sbs_rounds(code, rounds=order), omega(code.modes)
    moved = np.cumsum(np.vstack([np.zeros(len(form)), code.generators[order] / 2]), axis=0)
    (x,), (z,) = code.logical_paulis
    for whole in [
        rounds.gauge + moved @ form @ code.generators.T,
        rounds.paulis[:, 0, 0] / code.dimension - moved @ form @ z,
        rounds.paulis[:, 1, 0] / code.dimension + moved @ form @ x,
        (rounds.offset - moved) @ np.linalg.inv(code.generators),
    ]:
        np.testing.assert_allclose(whole, np.rint(whole), atol=1e-12)


def test_a_round_applies_the_tracked_pauli():
    code, amplitudes = gk.square(), np.array([0.8, 0.6j])
    rounds = gk.sbs_rounds(code, 0.1, rounds=[0])
    run = gk.fock.simulate_sbs(rounds, gk.grid_state(code, amplitudes), cutoff=80)
    flipped = gk.fock.from_grid_state(gk.grid_state(code, amplitudes[::-1]), 80).array.to_numpy()
    assert rounds.paulis[-1].tolist() == [[1], [0]]
    assert (flipped.conj().T @ run.state.to_numpy() @ flipped).real > 0.99


def test_derivatives_through_the_simulation():
    @jax.jit
    def stabilizer(x):
        envelope = gk.Gaussian(jnp.diag(jnp.exp(x[1] * np.array([1, -1]))), x[2] * np.ones(2))
        rounds = gk.sbs_rounds(gk.square(), x[0], envelope=envelope, rounds=4)
        run = gk.fock.simulate_sbs(rounds, cutoff=20, transmissivity=x[3], points=[2**0.5, 0])
        return run.characteristic[-1].real + run.characteristic[-1].imag

    x = np.array([0.2, 0, 0, 1.0])
    expected = [(stabilizer(x + h) - stabilizer(x - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(stabilizer))(x), expected, atol=1e-7)


def test_fixed_rounds_keep_their_fidelity_under_jit():
    rounds, start = gk.sbs_rounds(gk.square(), 0.2), gk.grid_state(gk.square(), epsilon=0.2)

    def fidelity(transmissivity):
        run = gk.fock.simulate_sbs(rounds, start, cutoff=30, transmissivity=transmissivity)
        return run.code_fidelity

    found = jax.jit(fidelity)(0.9)
    assert found[0] == pytest.approx(1, abs=1e-4)
    assert found[-1] < 0.9


def test_a_low_cutoff_is_reported():
    with pytest.warns(gk.Notice, match="Raise `cutoff`"):
        run = gk.fock.simulate_sbs(gk.sbs_rounds(gk.square(), 0.1), cutoff=4)
    assert run.truncation_error[-1] == pytest.approx(1 - np.trace(run.state.to_numpy()).real)


@pytest.mark.parametrize(
    "options", [{"rounds": 0}, {"rounds": []}, {"rounds": [2]}, {"epsilon": -1}]
)
def test_bad_rounds(options):
    with pytest.raises(gk.InputError, match=next(iter(options))):
        gk.sbs_rounds(gk.square(), **options)


@pytest.mark.parametrize(
    "options",
    [{"initial": np.ones(4)}, {"initial": np.ones(3)}, {"transmissivity": 2}, {"points": [1]}],
)
def test_bad_simulation(options):
    with pytest.raises(gk.InputError, match=next(iter(options))):
        gk.fock.simulate_sbs(gk.sbs_rounds(gk.square()), cutoff=4, **options)
