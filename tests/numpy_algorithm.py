"""The paper's Algorithm 1 in plain NumPy, from the public generators alone."""

import numpy as np

import gkpjax as gk


def candidates(code, walk_length=2):
    """Every distinct product of up to `walk_length` generators or inverses, the identity first."""
    generators = list(gk.stabilizer_generators(code))
    size = 2 * code.modes
    steps = [(np.eye(size), np.zeros(size))]
    steps += [(g.symplectic, g.shift) for g in generators + [g.inverse() for g in generators]]
    found = steps[:1]
    for _ in range(walk_length):
        products = ((a @ b, a @ t + s) for a, s in found for b, t in steps)
        found = list(
            {(np.append(m, s).round(7) + 0.0).tobytes(): (m, s) for m, s in products}.values()
        )
    return np.array([m for m, _ in found]), np.array([s for _, s in found])


def step(walks, envelope, gate):
    """The next envelope (M, mu) and its two metrics, from the eigenvalues of all candidates."""
    matrices = gate[0] @ walks[0] @ envelope[0]
    shifts = (walks[0] @ envelope[1] + walks[1]) @ gate[0].T + gate[1]
    squeezing = (np.log(np.linalg.eigvalsh(matrices @ matrices.swapaxes(1, 2))) ** 2).sum(1)
    displacement = np.where(squeezing <= squeezing.min() + 1e-8, (shifts**2).sum(1), np.inf)
    best = np.argmax(displacement <= displacement.min() + 1e-8)
    return (matrices[best], shifts[best]), (squeezing[best], displacement[best])
