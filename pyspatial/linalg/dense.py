"""Small dense algebra. LAPACK is called directly: at 50 sites scipy's checks outlast the work."""

import math

import numpy as np
from scipy.linalg import blas, lapack

from pyspatial.arrays import Array

LOG_2PI = math.log(2 * math.pi)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or (len(factor) and not math.isfinite(factor[-1, -1])):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def forward_solve(factor: Array, right: Array) -> Array:
    return blas.dtrsm(1.0, factor, right.reshape(len(right), -1), lower=True).reshape(right.shape)


def backward_solve(factor: Array, vector: Array) -> Array:
    """With the transpose of a lower triangle."""
    return blas.dtrsv(factor, vector, lower=True, trans=1)


def invert_triangle(factor: Array) -> Array:
    return lapack.dtrtri(factor, lower=True)[0]


def log_diagonal(factor: Array) -> float:
    return float(np.log(factor.diagonal()).sum())


def normal_log_density(error: Array, variance: Array) -> Array:
    return -(LOG_2PI + np.log(variance) + error**2 / variance) / 2
