"""A smooth function of a few variables, learnt from its values and gradients at some points.

It is a Gaussian process with a squared-exponential kernel, conditioned on both.
"""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pyspatial.arrays import Array

_JITTER = 1e-11  # of the process's variance, which keeps its matrix positive definite
_POINTS_AT_ONCE = 500


class Emulator:
    """`slopes` are along the axes `sloped`, of which there may be none. `noise` is the sd of each
    point's value and of its slopes, and `amplitude` that of the process.
    """

    def __init__(
        self,
        x: Array,
        values: Array,
        slopes: Array,
        sloped: Array,
        noise: Array,
        lengths: Array,
        amplitude: float,
    ) -> None:
        self._x, self._sloped = x / lengths, sloped
        self._lengths, self.amplitude = lengths, amplitude
        data = np.column_stack([values, slopes * lengths[sloped]]).ravel() / amplitude
        errors = np.outer(noise, np.append(1.0, lengths[sloped])).ravel() / amplitude
        matrix = self._covariance()
        matrix.flat[:: len(matrix) + 1] += errors**2 + _JITTER
        self._root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        whitened = linalg.solve_triangular(self._root, data, lower=True)
        self._weights = linalg.solve_triangular(self._root, whitened, lower=True, trans="T")
        log_det = np.log(np.diag(self._root)).sum() - len(x) * np.log(lengths[sloped]).sum()
        self.mean_square = float(np.mean(whitened**2))  # 1 if the amplitude is right
        self.log_evidence = -log_det - len(data) * (np.log(amplitude) + self.mean_square / 2)

    def _kernel(self, x: Array) -> tuple[Array, Array]:
        """With each point; and 1 followed by the lags, which turn it into that with its data."""
        lags = x[:, None, self._sloped] - self._x[:, self._sloped]
        kernel = np.exp(-cdist(x, self._x, "sqeuclidean") / 2)
        return kernel, np.concatenate([np.ones((*kernel.shape, 1)), lags], axis=-1)

    def _covariance(self) -> Array:
        kernel, right = self._kernel(self._x)
        left, size = right.transpose(1, 2, 0), right.shape[-1]
        blocks = left[..., None] * right[:, None]
        for axis in range(1, size):
            blocks[:, axis, :, axis] += 1
        blocks *= kernel[:, None, :, None]
        return blocks.reshape(len(kernel) * size, -1)

    def _across(self, x: Array) -> Array:
        kernel, factors = self._kernel(x / self._lengths)
        return (factors * kernel[..., None]).reshape(len(x), len(self._root))

    def _pieces(self, x: Array) -> list[Array]:
        return np.array_split(x, len(x) // _POINTS_AT_ONCE + 1)

    def mean(self, x: Array) -> Array:
        return self.amplitude * np.hstack(
            [self._across(a) @ self._weights for a in self._pieces(x)]
        )

    def sd(self, x: Array) -> Array:
        explained = (
            linalg.solve_triangular(self._root, self._across(a).T, lower=True, check_finite=False)
            for a in self._pieces(x)
        )
        left = 1 - np.hstack([np.einsum("ij,ij->j", each, each) for each in explained])
        return self.amplitude * np.sqrt(np.maximum(left, 0))
