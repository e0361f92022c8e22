import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gkpjax as gk

OMEGA = np.array([[0, 1], [-1, 0]])


def valley(x):
    return x + 4 / x


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1), optax.sgd(0.1)])
def test_any_transformation_finds_the_minimum(optimizer):
    best = gk.minimize(valley, gk.Positive(0.5), optimizer=optimizer, steps=400)
    assert best.converged and not best.at_bound and not best.notices
    assert best.parameters == pytest.approx(2, rel=1e-4)
    np.testing.assert_allclose(best.history, valley(best.path))
    assert best.path[0] == 0.5 and best.loss == best.history[-1]


def test_parameters_stay_valid_under_wild_steps():
    def loss(values):
        return jnp.sum((values["matrix"] - 3) ** 2) + values["width"].sum() + values["free"] ** 2

    parameters = {"matrix": gk.Symplectic(np.eye(2)), "width": gk.Positive([1, 2]), "free": 1.0}
    with pytest.warns(gk.Notice, match="not converged"):
        best = gk.minimize(loss, parameters, optimizer=optax.adam(1.5), steps=8)
    matrices = best.path["matrix"]
    np.testing.assert_allclose(matrices @ OMEGA @ matrices.mT - OMEGA, 0, atol=1e-9)
    assert best.path["width"].min() > 0 and len(best.history) == 9
    assert not best.converged and best.loss == best.history.min()


def test_an_optimum_at_a_bound_is_reported():
    with pytest.warns(gk.Notice, match="at a bound"):
        best = gk.minimize(valley, gk.Positive(0.5, bounds=(0.1, 1.5)))
    assert best.at_bound and best.converged and best.parameters == pytest.approx(1.5)


def test_a_step_into_nan_keeps_the_best_point_so_far():
    with pytest.warns(gk.Notice, match="NaN"):
        best = gk.minimize(jnp.sqrt, 1.0, optimizer=optax.sgd(1.0))
    assert not best.converged and best.parameters == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.Positive(0), "strictly between"),
        (lambda: gk.Positive(1, bounds=(2, 1)), "low < high"),
        (lambda: gk.Symplectic(2 * np.eye(2)), "not symplectic"),
        (lambda: gk.minimize(valley, {}), "nothing to optimise"),
        (lambda: gk.minimize(valley, np.ones(2)), "one number"),
        (lambda: gk.minimize(jnp.log, -1.0), "At the start"),
        (lambda: gk.minimize(valley, 1.0, optimizer=optax.adam), "optax.adam"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call()
