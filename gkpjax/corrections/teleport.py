"""Teleportation through a fresh Bell pair, with each quadrature rounded alone."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.numerics import matmul
from ..trajectories.draws import Draws, q_and_p
from ..trajectories.points import Points, fresh_covariance, fresh_points, fresh_variances
from .base import Correction, LinearModel, Sites


class Teleport(Correction):
    """Sees e plus the error of the pair's near half, and leaves the fresh far half."""

    name: ClassVar[str] = "teleport"
    gaussian: ClassVar[bool] = True

    def apply(self, sites: Sites, points: Points, draws: Draws) -> tuple[Points, Array]:
        deviation = jnp.sqrt(fresh_variances(sites.epsilon)[0])[..., None, None]
        normals = q_and_p(*draws.fold(0).normals(sites.epsilon.shape, points.e.dtype))
        seen = (points.e + deviation * normals).reshape(len(deviation), -1, len(draws.shots))
        return fresh_points(sites.epsilon, draws.fold(1)), matmul(sites.quadratures, seen)

    def linear_model(self, sites: Sites) -> LinearModel:
        read, epsilon = sites.quadratures, np.repeat(sites.epsilon, 2, axis=1)
        count, values, size = read.shape
        transfer = np.zeros((count, 2 * size + values, 2 * size))
        transfer[:, 2 * size :, size:] = read
        covariance = np.zeros((count, 2 * size + values, 2 * size + values))
        fresh = np.einsum("siab,ij->saibj", fresh_covariance(epsilon), np.eye(size))
        covariance[:, : 2 * size, : 2 * size] = fresh.reshape(count, 2 * size, 2 * size)
        covariance[:, 2 * size :, 2 * size :] = (
            read * fresh_variances(epsilon)[0][:, None] @ read.mT
        )
        return LinearModel(transfer, covariance)
