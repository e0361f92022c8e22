"""Confidence intervals of a least-squares fit, from its profile likelihood."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.optimize
from jaxtyping import Float

Vector = Float[np.ndarray, " parameters"]
_SIGMAS = 1.959964  # A 95% interval.
_SEARCHES = 20
_REWEIGHTINGS = 2


def _whitening(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(covariance))


@dataclasses.dataclass(frozen=True)
class Problem:
    """`linearised(x)` gives the residuals, their Jacobian and their covariance."""

    linearised: Callable[[Vector], tuple[np.ndarray, np.ndarray, np.ndarray]]
    low: Vector
    high: Vector

    def solve(self, start: Vector, held: int | None = None) -> tuple[Vector, float]:
        """The best parameters and their chi-square, with the entry `held` left at its start."""
        moving, best = np.arange(len(start)) != held, start.copy()

        @functools.cache
        def at(*values: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            point = start.copy()
            point[moving] = values
            return self.linearised(point)

        # The covariance depends on the parameters, so the weights follow the solution.
        for _ in range(_REWEIGHTINGS if moving.any() else 0):
            whiten = _whitening(at(*best[moving])[2])
            best[moving] = scipy.optimize.least_squares(
                lambda values, whiten=whiten: whiten @ at(*values)[0],
                best[moving],
                lambda values, whiten=whiten: whiten @ at(*values)[1][:, moving],
                (self.low[moving], self.high[moving]),
                method="dogbox",
                x_scale="jac",
                ftol=1e-6 if held is None else 1e-3,
                max_nfev=200 if held is None else 40,
            ).x
        residuals, _, covariance = at(*best[moving])
        return best, float(np.sum((_whitening(covariance) @ residuals) ** 2))

    def covariance(self, best: Vector) -> Float[np.ndarray, "parameters parameters"]:
        """The inverse of the information; huge, but finite, along a direction that has none."""
        _, jacobian, covariance = self.linearised(best)
        jacobian = _whitening(covariance) @ jacobian
        norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
        scaled = jacobian / norms
        return np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(best))) / np.outer(norms, norms)

    def limit(self, best: Vector, least: float, index: int, side: int) -> float | None:
        """Where the chi-square, least over the other parameters, has risen by 1.96^2.

        None if it has not risen that much at the end of the parameter's range.
        """
        room = side * ((self.high if side > 0 else self.low)[index] - best[index])
        if room <= 0:
            return None
        column = self.covariance(best)[index]
        distance = min(_SIGMAS * column[index] ** 0.5, room)
        inside, outside, near, ridge = 0.0, np.inf, best, side * column / column[index]
        for attempt in range(_SEARCHES):
            guess = np.clip(near + ridge * (distance - inside), self.low, self.high)
            point, chi_square = self.solve(guess, index)
            sigmas = max(chi_square - least, 1e-6) ** 0.5
            if abs(sigmas - _SIGMAS) < 0.02:
                return float(point[index])
            if sigmas > _SIGMAS:
                outside = distance
            elif distance == room:
                return None
            else:
                inside, near, ridge = distance, point, (point - near) / (distance - inside)
            # The root of the chi-square is nearly straight. Where it is not, stride or bisect.
            least_growth = 0 if np.isfinite(outside) else 1.2**attempt
            distance = min(distance * max(min(_SIGMAS / sigmas, 4), least_growth), room)
            margin = 0.1 * (outside - inside)
            if np.isfinite(outside) and not inside + margin < distance < outside - margin:
                distance = (inside + outside) / 2
        return float(best[index] + side * outside) if np.isfinite(outside) else None
