"""One lossy sequence in Strawberry Fields' bosonic backend. It runs in its own environment.

Reads {"epsilon", "transmissivity", "matrices", "shifts"} on standard input, in gkpjax's units, and
prints the seconds that preparation, gates and loss took, and the homodyne survival.
"""

import json
import sys
import time

import numpy as np
import strawberryfields as sf
from strawberryfields.backends.bosonicbackend import BosonicBackend

# Lengths are in units of sqrt(2 pi) at hbar = 1 in gkpjax, and plain at hbar = 2 here.
SCALE = np.sqrt(4 * np.pi)


def simulate(job):
    modes = len(job["shifts"][0]) // 2
    program, backend = sf.Program(modes), BosonicBackend()
    with program.context as register:
        for mode in register:
            sf.ops.GKP(epsilon=job["epsilon"], ampl_cutoff=1e-12) | mode
    backend.begin_circuit(modes)
    backend.init_circuit(program)
    for matrix, shift in zip(job["matrices"], job["shifts"], strict=True):
        backend.circuit.apply_channel(np.array(matrix), np.zeros((2 * modes, 2 * modes)))
        for mode in range(modes):
            amplitude = SCALE * (shift[mode] + 1j * shift[modes + mode]) / 2
            if amplitude:
                backend.displacement(abs(amplitude), np.angle(amplitude), mode)
            backend.loss(job["transmissivity"], mode)
    return backend.circuit


def survival(circuit, modes):
    """The Fourier series of the bins, on the sum of Gaussians that the backend holds."""
    k = np.arange(-25, 26)
    frequency, q = np.pi * k * 2**0.5 / SCALE, slice(0, None, 2)
    covariance = circuit.covs[0].real[q, q]
    total = 0
    for part in np.array_split(np.arange(len(circuit.weights)), 64):
        waves = np.exp(1j * circuit.means[part, q, None].real * frequency) * np.sinc(k / 2) / 2
        weighted = circuit.weights[part, None] * waves[:, 0]
        total = total + (weighted.sum(0) if modes == 1 else weighted.T @ waves[:, 1])
    grid = np.stack(np.meshgrid(*[frequency] * modes, indexing="ij"), axis=-1)
    return (total * np.exp(-((grid @ covariance) * grid).sum(-1) / 2)).sum().real


if __name__ == "__main__":
    job = json.load(sys.stdin)
    modes, times = len(job["shifts"][0]) // 2, []
    for _ in range(3 if modes == 1 else 1):
        start = time.perf_counter()
        circuit = simulate(job)
        times.append(time.perf_counter() - start)
    json.dump({"seconds": min(times), "survival": survival(circuit, modes)}, sys.stdout)
