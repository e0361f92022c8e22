"""Multimode states, channels and batches."""

import jax
import numpy as np
import pytest
import scipy.stats
from brute_force import State, box, product_phase, random_density, scrambled_code
from references import omega, random_symplectic

import gkpjax as gk

VACUUM = 1 / (4 * np.pi)
PAIR = gk.direct_sum(gk.square(), gk.hexagonal(dimension=3))


def near_paulis(code, rng, count=8):
    size = 2 * code.modes
    powers = rng.integers(-2, 3, (count, size))
    return powers @ code.dual_generators + 0.05 * rng.normal(size=(count, size))


@pytest.mark.slow
def test_entangled_density_matrix_under_any_envelope_and_every_channel():
    rng = np.random.default_rng(0)
    code = scrambled_code(rng, (1, 3))
    shape, centre = random_symplectic(rng, 2, 0.2), 0.3 * rng.normal(size=4)
    brute = State(code, random_density(rng, 3), [0.3, 0.45], shape, centre, reach=5)
    gate = gk.Gaussian(random_symplectic(rng, 2, 0.05), 0.1 * rng.normal(size=4))
    eta, gain, warm, variance = np.array([[0.9, 0.97], [1.02, 1.1], [0.2, 0], [0, 0.003]])
    noise = [
        gk.Loss(eta, thermal_photons=warm),
        gk.Amplification(gain, thermal_photons=0.1),
        gk.DisplacementNoise(variance),
    ]
    state = gk.apply([gate, *noise], brute.prepared())
    brute.then(gate.symplectic, shift=gate.shift)
    for power, added in [
        (eta, (1 - eta) * (1 + 2 * warm) * VACUUM),
        (gain, (gain - 1) * 1.2 * VACUUM),
        (np.ones(2), variance),
    ]:
        brute.then(np.diag(np.tile(power, 2) ** 0.5), np.diag(np.tile(added, 2)))
    points = near_paulis(code, rng) / 2
    chi = brute.characteristic(points)
    np.testing.assert_allclose(gk.characteristic(state, points), chi, atol=1e-12)
    np.testing.assert_allclose(state.epsilon, [0.3, 0.45])
    np.testing.assert_allclose(state.envelope.symplectic, gate.symplectic @ shape, atol=1e-14)
    np.testing.assert_allclose(state.envelope.shift, (gate @ gk.Gaussian(shape, centre)).shift)

    found = jax.tree.map(np.asarray, gk.peaks(state, tolerance=1e-7))
    frequencies = points @ omega(2)
    decay = np.exp(-2 * np.pi**2 * np.sum(frequencies @ found.covariance * frequencies, axis=1))
    waves = np.exp(-2j * np.pi * frequencies @ found.means.T)
    np.testing.assert_allclose(decay * (waves @ found.weights), chi, atol=found.bound)

    for modes, kept in [(None, [0, 1, 2, 3]), ([1], [1, 3])]:
        peak = scipy.stats.multivariate_normal(cov=found.covariance[np.ix_(kept, kept)])
        expected = peak.pdf(points[:, None, kept] - found.means[:, kept]) @ found.weights
        np.testing.assert_allclose(
            gk.wigner(state, points[:, kept], modes=modes), expected, atol=1e-7
        )

    squares = found.weights @ found.means**2 + np.diag(found.covariance)
    photons = np.pi * (squares[:2] + squares[2:]) - 0.5
    np.testing.assert_allclose(gk.mean_photons(state), photons, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["basis", "product", "mixed product", "entangled"])
def test_logical_states_of_a_direct_sum(kind):
    rng = np.random.default_rng(1)
    logical = {
        "basis": np.eye(6)[5],
        "product": np.kron([1, 2j], [1, -1, 0.5j]),
        "mixed product": np.kron(random_density(rng, 2), random_density(rng, 3)),
        "entangled": np.array([1, 0, 0, 0, 1j, 0.5]),
    }[kind]
    density = logical if logical.ndim == 2 else np.outer(logical, logical.conj())
    brute, points = State(PAIR, density, [0.1, 0.2], reach=4), near_paulis(PAIR, rng)
    points[:2, :2] = 0
    state = gk.grid_state(PAIR, logical, [0.1, 0.2])
    assert len(state.blocks) == 1 + (kind != "entangled")
    expected = brute.characteristic(points)
    np.testing.assert_allclose(gk.characteristic(state, points), expected, atol=1e-12)


def test_tensor_keeps_each_history():
    rng, gate = np.random.default_rng(2), gk.Gaussian([[1, 0.2], [0, 1]], [0.1, 0])
    qubit = gk.apply([gate, gk.Loss(0.9)], gk.grid_state(gk.square(), [1, 2j], 0.1))
    qutrit = gk.grid_state(gk.hexagonal(dimension=3), [1, -1, 0.5j], 0.2)
    joined, points = gk.tensor(qubit, qutrit), near_paulis(PAIR, rng)
    whole = gk.grid_state(PAIR, np.kron([1, 2j], [1, -1, 0.5j]), [0.1, 0.2])
    whole = gk.apply([gate.embed([0], modes=2), gk.Loss([0.9, 1])], whole)
    assert joined.code.qudit_dimensions == (2, 3)
    np.testing.assert_allclose(
        gk.characteristic(joined, points), gk.characteristic(whole, points), atol=1e-13
    )
    np.testing.assert_allclose(joined.envelope.shift, [0.1, 0, 0, 0])


def test_a_hundred_modes_factorise():
    rng, epsilon = np.random.default_rng(3), np.linspace(0.05, 0.3, 100)
    state = gk.apply(gk.Loss(0.99), gk.grid_state(gk.square(100), epsilon=epsilon))
    point = np.concatenate([0.01 * rng.normal(size=100), (rng.random(100) < 0.05) / 2**0.5])
    chi = 1
    for mode, width in enumerate(epsilon):
        brute = State(gk.square(), np.diag([1, 0]), width, reach=3)
        brute.then(0.99**0.5 * np.eye(2), 0.01 * VACUUM * np.eye(2))
        chi *= brute.characteristic([point[mode::100]])[0]
    assert abs(chi) > 1e-3
    assert gk.characteristic(state, point) == pytest.approx(chi, abs=1e-11)
    with pytest.raises(gk.InputError, match="8 modes"):
        gk.wigner(state, point)


def test_evolve_and_batches_match_single_applications():
    rng = np.random.default_rng(4)
    matrices = np.array([random_symplectic(rng, 1, 0.05) for _ in range(6)]).reshape(2, 3, 2, 2)
    gates, noise = gk.Gaussian(matrices, 0.05 * rng.normal(size=(2, 3, 2))), gk.Loss(0.99)
    start, points = gk.grid_state(gk.square(), epsilon=0.1), near_paulis(gk.square(), rng, 7)
    batch = jax.jit(jax.vmap(lambda row: gk.evolve(start, row, noise=noise)))(gates)
    batch = gk.apply(noise, batch)
    chi, found = gk.characteristic(batch, points), gk.peaks(batch, radius=6)
    assert found.means.shape == (*found.weights.shape, 2)
    for index, row in enumerate(gates):
        single = gk.apply([step for gate in row for step in (gate, noise)] + [noise], start)
        np.testing.assert_allclose(chi[index], gk.characteristic(single, points), atol=1e-13)
        squares = np.sum(np.asarray(found.means)[index] ** 2, axis=1)
        second = np.asarray(found.weights)[index] @ squares + np.trace(found.covariance[index])
        assert np.pi * second - 0.5 == pytest.approx(float(gk.mean_photons(single)[0]), abs=1e-6)


@pytest.mark.parametrize("dims", [(1,), (2,), (3,), (1, 2)], ids=str)
def test_projector_peaks_are_the_sum_of_the_stabilizers(dims):
    """Both sides are traced against a coherent state."""
    rng, n = np.random.default_rng(5), len(dims)
    code, centre = scrambled_code(rng, dims, steps=0, scale=0.1), 0.3 * rng.normal(size=2 * n)
    weights, positions = map(np.asarray, gk.projector_peaks(code, radius=3))
    overlap = weights @ np.exp(-2 * np.pi * np.sum((positions - centre) ** 2, axis=1)) * 2**n
    powers = box(6, 2 * n)
    vectors = powers @ code.generators
    phases = product_phase(code.generators, code.gauge, powers) - vectors @ omega(n) @ centre
    expected = np.exp(2j * np.pi * phases - np.pi / 2 * np.sum(vectors**2, axis=1)).sum()
    assert overlap == pytest.approx(expected.real, abs=1e-9)


def fresh():
    return gk.grid_state(gk.square())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.grid_state("square"), "must be a Code"),
        (lambda: gk.grid_state(gk.square(), epsilon=0), "positive"),
        (lambda: gk.grid_state(gk.square(), epsilon=np.nan), "finite"),
        (lambda: gk.grid_state(gk.square(), epsilon=[0.1, 0.2]), "2 entries for 1 mode"),
        (lambda: gk.grid_state(gk.square(), [1, 0, 0]), "dimension 2"),
        (lambda: gk.grid_state(gk.square(), [0, 0]), "all zero"),
        (lambda: gk.grid_state(gk.square(), [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: gk.grid_state(gk.square(), envelope=np.eye(2)), "must be a Gaussian"),
        (lambda: gk.grid_state(gk.square(9), np.eye(512)[[0, -1]].sum(0)), "at most 8 modes"),
        (lambda: gk.apply(fresh(), gk.Loss(0.9)), "must be a GridState"),
        (lambda: gk.apply(np.eye(2), fresh()), "Expected a Gaussian"),
        (lambda: gk.apply(gk.Gaussian(np.eye(4)), fresh()), "2 mode"),
        (lambda: gk.apply(gk.Loss([0.9, 0.9]), fresh()), "2 entries for 1 mode"),
        (lambda: gk.apply(gk.Dephasing(0.1), fresh()), "needs a key"),
        (lambda: gk.apply(gk.Dephasing(0.1), fresh(), key=0), "jax.random.key"),
        (lambda: gk.evolve(fresh(), gk.Gaussian(np.eye(2))), "batch"),
        (lambda: gk.tensor(), "at least one"),
        (lambda: gk.characteristic(fresh(), [0, 0, 0]), "shape"),
        (lambda: gk.characteristic(fresh(), [0, 0], tolerance=0), "tolerance"),
        (lambda: gk.wigner(fresh(), [0, 0], modes=[1]), "modes"),
        (lambda: gk.marginal(fresh(), 0, quadrature=2), "quadrature"),
        (lambda: gk.marginal("state", 0), "must be a GridState"),
        (lambda: gk.peaks(fresh(), radius=-1), "radius"),
        (lambda: gk.peaks(fresh(), radius=1e4), "too many peaks"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call()
