"""The cost of analog matching. With --published, the surface code against published values."""

import itertools
import os
import sys

import jax
import numpy as np
import pymatching
import scipy.sparse
import stim
from timing import best_in_turns, duration, processor_seconds

import gkpjax as gk
from gkpjax.support.tables import aligned

# Lin, Chamberland and Noh, PRX Quantum 4, 040334: the fidelity at a distance and a deviation.
FIDELITIES = {
    (3, 0.497959): 0.920853,
    (5, 0.497959): 0.955426,
    (3, 0.6): 0.727237,
    (5, 0.6): 0.726254,
}
THRESHOLDS = {"analog": ("0.602", 0.602), "matching": ("0.54 to 0.55", 0.545)}
CHUNK = 4096
draw = jax.jit(lambda sampler, key, first: sampler(key, CHUNK, first=first))


def code_capacity(distance):
    """Two rotated surface codes, one for each basis, that idle once and are read out perfectly.

    Shifts of q and p are independent, so a failure of either is a failure of one code in any basis.
    """
    size = distance**2
    first, second = (" ".join(map(str, range(start, start + size))) for start in (0, size))
    lines = [f"R {first}", f"RX {second}", "TICK"]
    for observable, readout in enumerate((f"M {first}", f"MX {second}")):
        lines.append(readout)
        for row, column in itertools.product(range(distance - 1), range(-1, distance)):
            if (row + column) % 2:
                corners = itertools.product((row, row + 1), (column, column + 1))
                records = [r * distance + c - size for r, c in corners if 0 <= c < distance]
                lines.append("DETECTOR " + " ".join(f"rec[{k}]" for k in records))
        top = " ".join(f"rec[{column - size}]" for column in range(distance))
        lines.append(f"OBSERVABLE_INCLUDE({observable}) {top}")
    return stim.Circuit("\n".join(lines))


def logical_errors(distance, deviations, decoder, chunks):
    """The error rate of ideal qubits under shifts of each deviation, in units where hbar = 1."""
    schedule = gk.compile_circuit(code_capacity(distance), compiler="constant")
    rates = []
    for seed, deviation in enumerate(deviations):
        noise = gk.DisplacementNoise(deviation**2 / (2 * np.pi))
        sampler = gk.ShotSampler(schedule, epsilon=1e-6, noise=noise)
        errors = 0
        with gk.outer_decoder(decoder, sampler) as outer:
            for first in range(0, chunks * CHUNK, CHUNK):
                shots = jax.device_get(draw(sampler, jax.random.key(seed), first))
                sampler.require_reliable(shots.reliable)
                predicted = outer.predict(shots.detectors, shots.residues)
                errors += (predicted != shots.observables).any(axis=1).sum()
        rates.append(errors / (chunks * CHUNK))
    return np.array(rates)


def threshold(decoder, distances, deviations, chunks):
    """Where a line through the differences of two distances' rates is 0, and its standard error."""
    small, large = (logical_errors(d, deviations, decoder, chunks) for d in distances)
    spread = np.sqrt((small * (1 - small) + large * (1 - large)) / (chunks * CHUNK))
    line, covariance = np.polyfit(deviations, large - small, 1, w=1 / spread, cov="unscaled")
    crossing = -line[1] / line[0]
    gradient = np.array([crossing, 1]) / line[0]
    return crossing, np.sqrt(gradient @ covariance @ gradient)


def published(chunks=25):
    rows = [("What", "Ours", "Published")]
    for (distance, deviation), fidelity in FIDELITIES.items():
        (error,) = logical_errors(distance, [deviation], "analog", chunks)
        spread = np.sqrt(error * (1 - error) / (chunks * CHUNK))
        name = f"Error at d = {distance}, sigma = {deviation:.3f}, analog"
        rows.append((name, f"{error:.4f} ± {spread:.4f}", f"{1 - fidelity:.4f}"))
    for decoder, (text, near) in THRESHOLDS.items():
        value, spread = threshold(decoder, (9, 17), near + np.array([-0.012, 0, 0.012]), chunks)
        rows.append((f"Threshold, {decoder}", f"{value:.4f} ± {spread:.4f}", text))
    return rows


def memory_shots(distance, shots):
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=distance, rounds=distance
    )
    schedule = gk.compile_circuit(circuit, compiler="constant", correct_after="gates")
    sampler = gk.ShotSampler(schedule, epsilon=10**-1.1)
    return sampler, jax.device_get(sampler(jax.random.key(0), shots))


def bare_rebuilds(sampler, detectors):
    """PyMatching alone: the whole graph again for each shot, with weights that cost nothing."""
    edges = pymatching.Matching(sampler.error_model().dem).edges()
    ends = [(end, k) for k, (*pair, _) in enumerate(edges) for end in pair if end is not None]
    checks = scipy.sparse.csc_matrix((np.ones(len(ends), np.uint8), tuple(np.transpose(ends))))
    weights = np.array([edge["weight"] for *_, edge in edges])
    faults = scipy.sparse.csc_matrix([[0 in edge["fault_ids"] for *_, edge in edges]], dtype="u1")
    options = {"faults_matrix": faults, "use_virtual_boundary_node": True}

    def run():
        for shot in detectors:
            pymatching.Matching.from_check_matrix(checks, weights, **options).decode(shot)

    return run


def measure():
    """Rows of (what, measured, target)."""
    rows = []
    for distance, count in (5, 4096), (11, 512):
        sampler, shots = memory_shots(distance, count)
        alone = gk.outer_decoder("analog", sampler, workers=1)

        def predict(decoder=alone, shots=shots):
            decoder.predict(shots.detectors, shots.residues)

        bare = bare_rebuilds(sampler, shots.detectors)
        ours, theirs = np.array(best_in_turns(predict, bare, 3, processor_seconds)) / count
        measured = f"{ours / theirs:.2f}x ({duration(ours)} against {duration(theirs)})"
        rows.append((f"`analog` shot at d = {distance}, against PyMatching", measured, "under 3x"))
    with gk.outer_decoder("analog", sampler) as shared:
        one, every = best_in_turns(predict, lambda: predict(shared))
    cores = os.cpu_count()
    return [*rows, (f"`analog` on {cores} cores against one", f"{one / every:.2f}x", f"{cores}x")]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(aligned(published() if "--published" in sys.argv else measure(), left=1))
