"""A cubic radial spline with a quadratic trend. scipy's gives no leave-one-out errors."""

import math
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import inner_kernel, kernel
from pyspatial.linalg.microkernel import multiply

_BLOCK = 48  # points taken together, so that their basis stays in the processor's cache
_RIDGE = 1e-9  # on the trend, which too few points leave open


@inner_kernel
def _fill_basis(places: Array, x: Any, stride: int, count: int, basis: Any) -> None:
    """One row of `count` numbers for each function. `x` has a row for each coordinate."""
    for p in range(len(places)):
        row = pointer(basis, p * count)
        for i in range(count):
            row[i] = 0.0
        for j in range(places.shape[1]):
            own, centre = pointer(x, j * stride), places[p, j]
            for i in range(count):
                row[i] += (own[i] - centre) * (own[i] - centre)
        for i in range(count):
            row[i] *= math.sqrt(row[i])
    ones = row = pointer(basis, len(places) * count)
    for i in range(count):
        ones[i] = 1.0
    for j in range(-1, places.shape[1]):
        first = ones if j < 0 else pointer(x, j * stride)
        for k in range(max(j, 0), places.shape[1]):
            row, second = pointer(row, count), pointer(x, k * stride)
            for i in range(count):
                row[i] = first[i] * second[i]


@kernel
def _combine(places: Array, x: Array, weights: Array, basis: Array, out: Array) -> None:
    """Leaves the basis of the last block of points, as many as `basis` has columns."""
    total, (size, block), start = x.shape[1], basis.shape, pointer(basis, 0)
    for first in range(0, total, block):
        count, sink = min(block, total - first), pointer(out, first)
        _fill_basis(places, pointer(x, first), total, count, start)
        multiply(
            count,
            len(weights),
            size,
            1,
            start,
            count,
            pointer(weights, 0),
            1,
            size,
            0,
            sink,
            total,
            0,
        )


class Spline:
    """It passes through each column of `values`; the `errors` are those of the first."""

    def __init__(self, places: Array, values: Array, smoothing: Array) -> None:
        self._places, (count, size) = np.ascontiguousarray(places), places.shape
        basis = np.empty((count + (size + 1) * (size + 2) // 2, count))
        _combine(
            self._places, places.T.copy(), np.empty((0, len(basis))), basis, np.empty((0, count))
        )
        system = np.diag(np.full(len(basis), -_RIDGE))
        system[:count], system[:, :count] = basis.T, basis
        system[np.arange(count), np.arange(count)] = smoothing
        inverse = np.linalg.inv(system)
        self._weights = values.T @ inverse[:, :count].T
        self.errors = self._weights[0, :count] / inverse.diagonal()[:count]

    def __call__(self, x: Array, columns: int | None = None) -> Array:
        """A row for each of the first `columns` of the values."""
        weights = self._weights[:columns]
        basis, out = np.empty((weights.shape[1], _BLOCK)), np.empty((len(weights), len(x)))
        _combine(self._places, np.ascontiguousarray(x.T), weights, basis, out)
        return out
