import jax
import numpy as np

from gkpjax.numerics import cos_sin_of_turns


def test_the_series_for_cos_and_sin_and_its_derivatives():
    phase = np.linspace(-0.5, 0.5, 2001)
    exact = np.exp(2j * np.pi * phase)
    function = cos_sin_of_turns
    for order, tolerance in enumerate([1e-15, 1e-13, 1e-12]):
        cos, sin = jax.vmap(function)(phase)
        assert np.abs(cos + 1j * sin - (2j * np.pi) ** order * exact).max() < tolerance
        function = jax.jacfwd(function)
    assert cos_sin_of_turns(np.float64(1e6 + 0.125)) == cos_sin_of_turns(np.float64(0.125))
