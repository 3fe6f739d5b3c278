"""A Gaussian field of unit variance at new sites, given its values at known ones."""

from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.dense import cholesky, forward_solve


class Kriged(NamedTuple):
    """A normal distribution with covariance scale^2 (C - explained' explained).

    C is the correlation among the new sites, with 1 + `jitter` on its diagonal.
    """

    mean: Array
    explained: Array
    scale: float = 1.0
    jitter: float = 0.0

    @property
    def variance(self) -> Array:
        left = 1 + self.jitter - np.einsum("ij,ij->j", self.explained, self.explained)
        return self.scale**2 * np.maximum(left, 0)

    def root(self, among: Array, ridge: float = 0.0) -> Array:
        """The Cholesky factor of the covariance. A `ridge` keeps rounding from spoiling it."""
        covariance = among - self.explained.T @ self.explained
        covariance.flat[:: len(covariance) + 1] += ridge + self.jitter / 100
        return self.scale * cholesky(covariance)

    def draw(self, among: Array, normals: Array) -> Array:
        """Jointly, from standard `normals` along the last axis."""
        return self.mean + normals @ self.root(among).T


def krige(factor: Array, cross: Array, values: Array, jitter: float = 0.0) -> Kriged:
    """`factor` is the Cholesky factor of the known values' covariance, and `cross` has their
    covariances with the new sites. `values` may have a row for each of several draws.
    """
    explained = forward_solve(factor, cross)
    return Kriged(forward_solve(factor, values.T).T @ explained, explained, jitter=jitter)
