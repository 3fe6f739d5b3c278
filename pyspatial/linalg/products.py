"""Sparse products with little overhead. On small ones scipy's checks outlast the arithmetic."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import compiled
from pyspatial.linalg.lanes import LANES, load, load_some, repeated, store, store_some

Compressed = tuple[Array, Array, Array]  # where each row ends, and the columns and values
_TOGETHER = 4  # vectors that share one pass over a matrix


@compiled(nogil=True, fastmath={"contract"})
def _times_columns(matrix: Compressed, x: Array, out: Array) -> None:
    width, source, sink = x.shape[1], pointer(x, 0), pointer(out, 0)
    ends, columns, values = pointer(matrix[0], 0), pointer(matrix[1], 0), pointer(matrix[2], 0)
    whole = width - width % LANES
    for i in range(len(out)):
        for c in range(0, whole, LANES):
            total = repeated(0.0)
            for p in range(ends[i], ends[i + 1]):
                total += values[p] * load(source, columns[p] * width + c)
            store(sink, i * width + c, total)
        if whole < width:
            total = repeated(0.0)
            for p in range(ends[i], ends[i + 1]):
                total += values[p] * load_some(source, columns[p] * width + whole, width - whole)
            store_some(sink, i * width + whole, width - whole, total)


@compiled(nogil=True, fastmath={"contract"})
def add_products(matrix: Compressed, x: Array, out: Array) -> None:
    """Add the matrix times the start of each row of `x` to the start of that row of `out`."""
    ends, columns, values = pointer(matrix[0], 0), pointer(matrix[1], 0), pointer(matrix[2], 0)
    rows, together = len(matrix[0]) - 1, len(x) - len(x) % _TOGETHER
    apart, spacing = x.shape[1], out.shape[1]
    for k in range(0, together, _TOGETHER):
        source, sink = pointer(x, k * apart), pointer(out, k * spacing)
        for i in range(rows):
            a = b = c = d = 0.0
            for p in range(ends[i], ends[i + 1]):
                value, own = values[p], pointer(source, columns[p])
                a, b = a + value * own[0], b + value * own[apart]
                c, d = c + value * own[2 * apart], d + value * own[3 * apart]
            sink[i] += a
            sink[i + spacing] += b
            sink[i + 2 * spacing] += c
            sink[i + 3 * spacing] += d
    for k in range(together, len(x)):
        source, sink = pointer(x, k * apart), pointer(out, k * spacing)
        for i in range(rows):
            total = 0.0
            for p in range(ends[i], ends[i + 1]):
                total += values[p] * source[columns[p]]
            sink[i] += total


def as_rows(vectors: Array) -> Array:
    """Vectors along the last axis, as the matrix that kernels take."""
    rows = np.ascontiguousarray(vectors, float)
    if not rows.flags.writeable:
        rows = rows.copy()  # a read-only array would compile the kernel again
    return rows if rows.ndim == 2 else rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])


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
    """A sparse matrix that only multiplies: by `@` a vector or a dense matrix, or `each` vector."""

    def __init__(self, matrix: Any) -> None:
        rows = matrix.tocsr() if sparse.issparse(matrix) else sparse.csr_array(matrix)
        self.shape = rows.shape
        self.arrays = (
            rows.indptr.astype(int),
            rows.indices.astype(np.int32),
            rows.data.astype(float),
        )

    def __matmul__(self, x: Array) -> Array:
        if len(x) != self.shape[1]:
            raise ValueError(f"Cannot multiply shapes {self.shape} and {x.shape}.")
        if x.ndim == 1 or x.flags.f_contiguous:
            return self.each(x.T).T
        out = np.empty((self.shape[0], x.shape[1]))
        _times_columns(self.arrays, as_rows(x), out)
        return out

    def each(self, vectors: Array) -> Array:
        """Times each vector along the last axis, which may have further entries."""
        if vectors.shape[-1] < self.shape[1]:
            raise ValueError(f"Cannot multiply shapes {self.shape} and {vectors.shape}.")
        rows = as_rows(vectors)
        out = np.zeros((len(rows), self.shape[0]))
        add_products(self.arrays, rows, out)
        return out.reshape(*vectors.shape[:-1], self.shape[0])
