"""The diagonal of R A^-1 R' for a sparse R, from the panels of a Cholesky factor."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, pointer, trsm
from pyspatial.linalg.compilation import kernel

_CHUNK = 64  # rows solved together; near ones reach the same few panels


def as_arrays(rows: Any) -> tuple[Array, Array, Array]:
    """A matrix in compressed rows, in the types that kernels take."""
    return rows.indptr.astype(int), rows.indices.astype(int), rows.data.astype(float)


@kernel
def forms_on_pattern(rows: tuple, starts: Array, below: Array, selected: Array, out: Array) -> None:
    """NaN for a row that needs an entry off the pattern, whose columns have their rows `below`
    from their `starts`.
    """
    ends, columns, values = rows
    for row in range(len(out)):
        total = 0.0
        for p in range(ends[row], ends[row + 1]):
            first, last = starts[columns[p]], starts[columns[p] + 1]
            for q in range(p, ends[row + 1]):
                place = first + np.searchsorted(below[first:last], columns[q])
                found = place < last and below[place] == columns[q]
                entry = selected[place] if found else np.nan
                total += (1 if p == q else 2) * values[p] * values[q] * entry
            if np.isnan(total):
                break
        out[row] = total


@kernel
def forms_by_solves(layout: tuple, factor: Array, rows: tuple, height: int, out: Array) -> None:
    """The squared length of L^-1 times each row. Panels that no row reaches are skipped."""
    column_starts, row_starts, panel_starts, indices = layout
    (ends, columns, values), size, k = rows, column_starts[-1], _CHUNK
    work, reached, local = np.zeros((size, k)), np.zeros(size, np.bool_), np.empty((height, k))
    for begin in range(0, len(out), k):
        squares, count = np.zeros(k), min(k, len(out) - begin)
        for c in range(count):
            for p in range(ends[begin + c], ends[begin + c + 1]):
                work[columns[p], c] = values[p]
                reached[columns[p]] = True
        for s in range(len(column_starts) - 1):
            width, tall = column_starts[s + 1] - column_starts[s], row_starts[s + 1] - row_starts[s]
            own, panel = pointer(indices, row_starts[s]), pointer(factor, panel_starts[s])
            is_reached = False
            for i in range(width):
                is_reached |= reached[own[i]]
            if not is_reached:
                continue
            for i in range(width):
                reached[own[i]] = False
                for c in range(k):
                    local[i, c], work[own[i], c] = work[own[i], c], 0.0
            top, rest, block = pointer(local, 0), pointer(local, width * k), pointer(panel, width)
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, k, width, 1.0, panel, tall, top, k)
            gemm(PLAIN, TRANSPOSED, k, tall - width, width, 1.0, top, k, block, tall, 0.0, rest, k)
            for i in range(width):
                for c in range(k):
                    squares[c] += local[i, c] ** 2
            for i in range(width, tall):
                reached[own[i]] = True
                for c in range(k):
                    work[own[i], c] -= local[i, c]
        for c in range(count):
            out[begin + c] = squares[c]
