"""Sparse products with little overhead. On small ones scipy's checks outlast the arithmetic."""

from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import kernel


@kernel
def _multiply(ends: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    width = x.shape[1]
    for i in range(len(ends) - 1):
        sink = pointer(out, i * width)
        if width == 1:
            total = 0.0
            for p in range(ends[i], ends[i + 1]):
                total += values[p] * pointer(x, columns[p])[0]
            sink[0] = total
            continue
        for c in range(width):
            sink[c] = 0.0
        for p in range(ends[i], ends[i + 1]):
            source, value = pointer(x, columns[p] * width), values[p]
            for c in range(width):
                sink[c] += value * source[c]


def placed(matrix: Any, start: int, size: int) -> sparse.csr_array:
    """The matrix with its columns moved to begin at `start`, among `size` columns."""
    own = sparse.csr_array(matrix)
    entries = own.data.copy(), own.indices + start, own.indptr.copy()  # scipy may sort in place
    return sparse.csr_array(entries, (own.shape[0], size))


def row_kronecker(outer: Any, inner: Any) -> sparse.csr_array:
    """The matrix whose row i is the Kronecker product of row i of each."""
    first = sparse.coo_array(outer)
    second = sparse.csr_array(inner)[first.row].tocoo()
    columns = first.col[second.row].astype(np.int64) * second.shape[1] + second.col
    entries = first.data[second.row] * second.data, (first.row[second.row], columns)
    return sparse.csr_array(entries, (first.shape[0], first.shape[1] * second.shape[1]))


class Multiplier:
    """A sparse matrix that only multiplies, by `@`, a vector or a dense matrix."""

    def __init__(self, matrix: Any) -> None:
        rows = sparse.csr_array(matrix)
        self.shape = rows.shape
        self._arrays = rows.indptr.astype(int), rows.indices.astype(int), rows.data.astype(float)

    def __matmul__(self, x: Array) -> Array:
        if len(x) != self.shape[1]:
            raise ValueError(f"Cannot multiply shapes {self.shape} and {x.shape}.")
        columns = np.ascontiguousarray(x[:, None] if x.ndim == 1 else x, float)
        out = np.empty((self.shape[0], columns.shape[1]))
        _multiply(*self._arrays, columns, out)
        return out[:, 0] if x.ndim == 1 else out
