"""States and circuits against truncated Fock-space simulation."""

import jax
import numpy as np
import pytest
from brute_force import general_state
from references import as_complex, fock_cases, mode_state

import gkpjax as gk

STATES, CIRCUITS = fock_cases("state"), fock_cases("circuit")


def general_mode(mode):
    envelope = (np.array(mode[key], dtype=float) for key in ("envelope_M", "envelope_mu"))
    code, amplitudes = gk.Code.from_generators(mode["S"]), as_complex(mode["amplitudes"])
    return general_state(code, amplitudes, np.array([mode["eps"]]), *envelope)


@pytest.mark.parametrize(
    ("name", "prepare"),
    [(name, general_mode) for name in STATES]
    + [(name, mode_state) for name in STATES if name.startswith("square_0_eps")],
)
def test_state(name, prepare):
    inputs, outputs, tolerance = (STATES[name][key] for key in ("inputs", "outputs", "tolerance"))
    state = prepare(inputs["mode"])
    for found, expected in [
        (gk.characteristic(state, inputs["chi_points"]), as_complex(outputs["chi"])),
        (gk.wigner(state, inputs["wigner_points"]), outputs["wigner"]),
        (gk.mean_photons(state), outputs["mean_photons"]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def even_bins(state):
    """The reference bins q as for a qubit, whatever the code."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    positions = (2 * np.arange(-6, 7)[:, None] + nodes / 2) / 2**0.5
    return np.sum(np.asarray(gk.marginal(state, positions)) * weights) / 8**0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", CIRCUITS)
def test_circuit(name):
    inputs, outputs = CIRCUITS[name]["inputs"], CIRCUITS[name]["outputs"]
    state = gk.tensor(*map(general_mode, inputs["modes"]))
    dephased = any(step["dephasing"] for step in inputs["steps"])
    operations = [
        operation
        for step in inputs["steps"]
        for operation in (
            gk.Gaussian(step["M"], step["shift"]),
            gk.Loss(step["transmissivity"]),
            gk.Dephasing(step["dephasing"]),
        )
    ]
    batched = dephased or state.modes > 1
    if batched:
        keys = jax.random.split(jax.random.key(0), 1000 if dephased else 2)
        state = jax.jit(jax.vmap(lambda key, one=state: gk.apply(operations, one, key=key)))(keys)
    else:
        state = gk.apply(operations, state)
    qubits = set(state.code.divisors) == {2}
    for found, expected in [
        (gk.characteristic(state, inputs["chi_points"]), as_complex(outputs["chi"])),
        (gk.survival(state) if qubits else even_bins(state), outputs["homodyne_zero"]),
        (gk.mean_photons(state), outputs["mean_photons"]),
    ]:
        found = np.asarray(found) if batched else np.asarray(found)[None]
        allowed = CIRCUITS[name]["tolerance"] + 4 * found.std(0) / np.sqrt(len(found))
        assert np.all(np.abs(found.mean(0) - np.array(expected)) <= allowed)
