import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import gkpjax as gk

LENGTHS = np.geomspace(10, 2000, 14)


def lifetime(rescaled):
    return gk.smooth_lifetime(LENGTHS, 0.25 + 0.75 * rescaled, dimension=4)


@pytest.mark.parametrize("power", [0.7, 1, 2])
def test_it_is_exact_for_stretched_exponentials(power):
    assert float(lifetime(np.exp(-((LENGTHS / 321) ** power)))) == pytest.approx(321, rel=1e-9)


def test_it_is_near_the_crossing_of_a_curve_with_a_plateau():
    def curve(x):
        return scipy.special.erf((300 / x) ** 0.5) ** 6

    crossing = scipy.optimize.brentq(lambda x: curve(x) - 1 / np.e, 10, 2000)
    assert float(lifetime(curve(LENGTHS))) == pytest.approx(crossing, rel=0.005)


def test_derivatives_are_right_with_saturated_points_in_the_curve():
    def of_rate(rate):
        return lifetime(jax.numpy.exp(-((rate * LENGTHS) ** 2)).at[0].set(1).at[-1].set(-0.01))

    both = jax.jit(lambda rate: (jax.grad(of_rate)(rate), jax.hessian(of_rate)(rate)))(0.005)
    np.testing.assert_allclose(both, [-1 / 0.005**2, 2 / 0.005**3], rtol=1e-6)


def test_a_curve_that_has_not_fallen_is_an_error_or_nan():
    slow = np.exp(-LENGTHS / 5000)
    with pytest.raises(gk.InputError, match="do not determine"):
        lifetime(slow)
    assert np.isnan(jax.jit(lifetime)(slow))
    with pytest.raises(gk.InputError, match="increase"):
        gk.smooth_lifetime([5, 2], [0.9, 0.6], dimension=2)
