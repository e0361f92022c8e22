"""Gaussian unitaries, channels and the Williamson form, on the host."""

import numpy as np
import pytest
from references import omega, random_symplectic

import gkpjax as gk


def test_composition_inverse_and_embedding_act_on_points():
    rng = np.random.default_rng(0)
    a, b = (gk.Gaussian(random_symplectic(rng, 2), rng.normal(size=4)) for _ in range(2))

    def moved(operation, point):
        return operation.symplectic @ point + operation.shift

    x, wide = rng.normal(size=4), rng.normal(size=6)
    np.testing.assert_allclose(moved(b @ a, x), moved(b, moved(a, x)))
    np.testing.assert_allclose(moved(a.inverse(), moved(a, x)), x)
    expected = wide.copy()
    expected[[2, 0, 5, 3]] = moved(a, wide[[2, 0, 5, 3]])
    np.testing.assert_allclose(moved(a.embed([2, 0], modes=3), wide), expected)


def test_batches_index_and_broadcast():
    batch = gk.Gaussian(np.eye(2), [[1, 0], [0, 2], [3, 3]])
    assert (len(batch), batch.symplectic.shape) == (3, (3, 2, 2))
    assert [one.shift.tolist() for one in batch[1:] @ batch[0]] == [[1, 2], [4, 3]]
    assert batch[..., 1].shift.tolist() == [0, 2]


def test_loss_then_amplification_is_displacement_noise():
    eta = np.array([0.9, 0.6])
    both = gk.Amplification(1 / eta).sample(2, None) @ gk.Loss(eta).sample(2, None)
    expected = gk.DisplacementNoise((1 / eta - 1) / (2 * np.pi)).sample(2, None)
    np.testing.assert_allclose(both.X, expected.X)
    np.testing.assert_allclose(both.Y, expected.Y)


def test_thermal_loss_fixes_its_own_thermal_state():
    photons = np.array([0.5, 2.0])
    channel = gk.Loss([0.3, 0.8], thermal_photons=photons).sample(2, None)
    thermal = np.diag(np.tile(2 * photons + 1, 2)) / (4 * np.pi)
    np.testing.assert_allclose(channel.X @ thermal @ channel.X.T + channel.Y, thermal)


@pytest.mark.parametrize(
    "epsilon", [[0.1], [0.1, 0.1], [0.3, 0.01], [0.2, 0.05, 0.2, 0.2]], ids=str
)
def test_williamson(epsilon):
    rng, n = np.random.default_rng(1), len(epsilon)
    round_form = np.diag(1 / np.tile(epsilon, 2))
    for scale in (0, 0.3, 1):
        shape = random_symplectic(rng, n, scale)
        covariance = shape @ round_form @ shape.T
        envelope, found = gk.williamson(covariance)
        matrix = envelope.symplectic
        np.testing.assert_allclose(matrix @ omega(n) @ matrix.T, omega(n), atol=1e-9)
        np.testing.assert_allclose(matrix / np.tile(found, 2) @ matrix.T, covariance, atol=1e-8)
        np.testing.assert_allclose(np.sort(found), np.sort(epsilon))
        if scale == 0:
            np.testing.assert_allclose(matrix, np.eye(2 * n), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.Gaussian(2 * np.eye(2)), "not symplectic"),
        (lambda: gk.Gaussian(np.eye(3)), "2N x 2N"),
        (lambda: gk.Gaussian(np.eye(2), [0, 0, 0]), "shift of shape"),
        (lambda: gk.Gaussian(np.eye(2), [0, np.inf]), "finite"),
        (lambda: gk.Gaussian(np.eye(2)) @ gk.Gaussian(np.eye(4)), "Cannot compose"),
        (lambda: gk.Gaussian(np.eye(2)).embed([0, 1], modes=2), "1 target"),
        (lambda: gk.Loss(0), "1 means no loss"),
        (lambda: gk.Loss(1.01), "1 means no loss"),
        (lambda: gk.Loss(0.9, thermal_photons=-1), "zero or positive"),
        (lambda: gk.Loss([0.9] * 2, thermal_photons=[0] * 3), "differ in length"),
        (lambda: gk.Amplification(0.5), "at least 1"),
        (lambda: gk.DisplacementNoise(-1), "zero or positive"),
        (lambda: gk.Dephasing([[0.1]]), "one number per mode"),
        (lambda: gk.GaussianChannel(0.5 * np.eye(2), np.zeros((2, 2))), "completely positive"),
        (lambda: gk.GaussianChannel(np.eye(2), np.eye(4)), "2N x 2N"),
        (lambda: gk.williamson(np.diag([1, -1])), "positive definite"),
        (lambda: gk.williamson([[2, 1], [0, 2]]), "symmetric"),
        (lambda: gk.williamson([1, 2]), "2N x 2N"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call()
