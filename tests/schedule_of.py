"""Schedules for the tests of sampling."""

import dataclasses
import functools
import types

import jax
import numpy as np
import stim

import gkpjax as gk
from gkpjax.circuits.instructions import Gate, Repeat


@dataclasses.dataclass(frozen=True, eq=False)
class _Step(gk.ScheduleStep):
    tableau: stim.Tableau = None


@functools.cache
def _gate(code, sites, name, qubits):
    return gk.logical_gate(gk.direct_sum(*[code] * sites), name, qubits)


def schedule_of(text, code=None):
    code = code or gk.square()
    circuit = gk.read_circuit(stim.Circuit(str(text)), keep_noise=True).compact()
    held = len(code.qudit_dimensions)

    def step(item):
        if isinstance(item, Repeat):
            return Repeat(item.count, tuple(map(step, item.body)))
        if not isinstance(item, Gate):
            return item
        sites = list(dict.fromkeys(q // held for q in item.qubits))
        local = tuple(sites.index(q // held) * held + q % held for q in item.qubits)
        gate = _gate(code, len(sites), item.name, local)
        modes = tuple(s * code.modes + m for s in sites for m in range(code.modes))
        where = item.name, item.qubits, "", modes, gate.symplectic, gate.shift
        return _Step(*where, 0, 0, 0, 0, 0, False, item.tableau)

    return types.SimpleNamespace(unit_code=code, program=tuple(map(step, circuit.program)))


def by_trajectories(schedule, epsilon, noise, shots):
    """A traced epsilon rules out the shortcut for Gaussian noise."""
    sampler = gk.ShotSampler(schedule)
    sample = lambda e: sampler.with_noise(epsilon=e, noise=noise)(jax.random.key(1), shots)  # noqa: E731
    return jax.jit(sample)(np.asarray(epsilon))


def assert_rates(bits, expected, reference_shots=np.inf):
    """Within 4.5 standard errors, of these shots and of those that gave `expected`."""
    bits, expected = np.asarray(bits), np.asarray(expected)
    variance = expected * (1 - expected) * (1 / len(bits) + 1 / reference_shots)
    assert bits.shape[1:] == expected.shape
    np.testing.assert_array_less(np.abs(bits.mean(0) - expected), 4.5 * np.sqrt(variance) + 1e-12)
