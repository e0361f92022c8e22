"""States and circuits against truncated Fock-space simulation."""

import jax
import numpy as np
import pytest
from references import as_complex, fock_cases, mode_state

import gkpjax as gk

STATES, CIRCUITS = fock_cases("state"), fock_cases("circuit")


@pytest.mark.parametrize("name", STATES)
def test_state(name):
    inputs, outputs, tolerance = (STATES[name][key] for key in ("inputs", "outputs", "tolerance"))
    state = mode_state(inputs["mode"])
    for found, expected in [
        (gk.characteristic(state, inputs["chi_points"]), as_complex(outputs["chi"])),
        (gk.wigner(state, inputs["wigner_points"]), outputs["wigner"]),
        (gk.mean_photons(state), outputs["mean_photons"]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", CIRCUITS)
def test_circuit(name):
    inputs, outputs = CIRCUITS[name]["inputs"], CIRCUITS[name]["outputs"]
    state = gk.tensor(*map(mode_state, inputs["modes"]))
    operations = [
        operation
        for step in inputs["steps"]
        for operation in (
            gk.Gaussian(step["M"], step["shift"]),
            gk.Loss(step["transmissivity"]),
            gk.Dephasing(step["dephasing"]),
        )
    ]
    if any(step["dephasing"] for step in inputs["steps"]):
        keys = jax.random.split(jax.random.key(0), 2000)
        states = jax.vmap(lambda key: gk.apply(operations, state, key=key))(keys)
    else:
        states = jax.tree.map(lambda leaf: leaf[None], gk.apply(operations, state))
    for found, expected in [
        (gk.characteristic(states, inputs["chi_points"]), as_complex(outputs["chi"])),
        (gk.survival(states), outputs["homodyne_zero"]),
        (gk.mean_photons(states), outputs["mean_photons"]),
    ]:
        allowed = CIRCUITS[name]["tolerance"] + 4 * found.std(0) / np.sqrt(len(found))
        assert np.all(np.abs(found.mean(0) - np.array(expected)) <= allowed)
