"""Kernels for a stack of matrices, one in each row of their arrays. A failure gives NaN."""

import math

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.lanes import LANES, aligned, load, load_some, padded, store, store_some
from pyspatial.linalg.compilation import kernel
from pyspatial.linalg.substitution import CHUNK, substitute_lanes, substitute_one
from pyspatial.linalg.supernodal import factorise, invert_selected

Layout = tuple[Array, ...]


@kernel
def factorise_each(
    layout: Layout, slots: Array, values: Array, panels: Array, work: Array, log_dets: Array
) -> None:
    columns, rows, starts, link_starts, links = layout
    for k in range(len(values)):
        log_dets[k] = factorise(
            columns, rows, starts, link_starts, links, slots, values[k], panels[k], work
        )


@kernel
def invert_each(
    layout: Layout, slots: Array, panels: Array, inverse: Array, work: Array, selected: Array
) -> None:
    columns, rows, starts, link_starts, links = layout
    for k in range(len(panels)):
        invert_selected(columns, rows, starts, link_starts, links, panels[k], inverse, work)
        for p in range(len(slots)):
            selected[k, p] = inverse[slots[p]]


@kernel
def substitute_each(layout: Layout, panels: Array, x: Array, work: Array, forward: bool) -> None:
    """`x` has shape (matrices, size, right-hand sides)."""
    columns, row_starts, starts, rows = layout
    size, count = x.shape[1:]
    if count == 1:
        for k in range(len(panels)):
            substitute_one(columns, row_starts, starts, rows, panels[k], x[k], work, forward)
        return
    widest = padded(min(count, CHUNK))
    space = np.empty(widest * (size + len(work) // min(count, CHUNK)) + LANES)
    chunk = aligned(space)
    for k in range(len(panels)):
        for first in range(0, count, CHUNK):
            taken = min(CHUNK, count - first)
            width, own = padded(taken), pointer(x[k], first)
            for i in range(size):
                for c in range(0, width, LANES):
                    store(chunk, i * width + c, load_some(own, i * count + c, taken - c))
            spare = pointer(chunk, size * width)
            substitute_lanes(
                columns, row_starts, starts, rows, panels[k], chunk, width, spare, forward
            )
            for i in range(size):
                for c in range(0, width, LANES):
                    store_some(own, i * count + c, taken - c, load(chunk, i * width + c))
    space[0] = 0


@kernel
def inverse_roots(matrices: Array, roots: Array, log_dets: Array) -> None:
    """Fill the zeroed `roots` with triangles R such that R'R is the inverse of each matrix.

    The matrices are overwritten by their Cholesky factors.
    """
    size = matrices.shape[1]
    for k in range(len(matrices)):
        factor, root = matrices[k], roots[k]
        for i in range(size):
            for j in range(i + 1):
                total = factor[i, j]
                for m in range(j):
                    total -= factor[i, m] * factor[j, m]
                factor[i, j] = math.sqrt(total) if i == j else total / factor[j, j]
            root[i, i] = 1.0
            for j in range(i):
                for m in range(j + 1):
                    root[i, m] -= factor[i, j] * root[j, m]
            for m in range(i + 1):
                root[i, m] /= factor[i, i]
            log_dets[k] += 2 * math.log(factor[i, i])
