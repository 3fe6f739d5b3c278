"""Kernels for the dense part of a stack of `Bordered` matrices. A failure gives NaN."""

import math

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import inner_kernel, kernel


@inner_kernel
def _add_projection(row: Array, sign: float, b: Array, out: Array) -> float:
    weight = 0.0
    for i in range(len(row)):
        weight += row[i] * b[i]
    weight *= sign
    for i in range(len(row)):
        out[i] += weight * row[i]
    return weight


@kernel
def add_low_rank(rows: Array, signs: Array, b: Array, out: Array) -> None:
    """Add rows' diag(signs) rows b."""
    for k in range(len(rows)):
        for j in range(len(signs)):
            _add_projection(rows[k, j], signs[j], b[k], out[k])


@kernel
def add_border(
    border: Array,
    solved: Array,
    corner: Array,
    strengths: Array,
    rows: Array,
    roots: Array,
    log_dets: Array,
    column: Array,
) -> None:
    """Impose each constraint, free each pin and add each dense variable, in turn.

    Each changes the covariance by a multiple of v v', where v is the covariance so far times its
    column of the border, which is copied to `column`. It fills the zeroed arrays from `rows` on.
    """
    size, fixed = border.shape[1], roots.shape[1]
    first_dense = fixed + strengths.shape[1]
    for k in range(len(rows)):
        for j in range(rows.shape[1]):
            own, dense = rows[k, j], j - first_dense
            for i in range(size):
                column[i], own[i] = border[k, i, j], solved[k, i, j]
            for i in range(len(column) - size):
                column[size + i] = corner[k, i, dense] if i < dense else 0.0
            for earlier in range(j):
                sign = -1.0 if earlier < fixed else 1.0
                weight = _add_projection(rows[k, earlier], sign, column, own)
                for i in range(earlier + 1 if j < fixed else 0):
                    roots[k, i, j] += weight * roots[k, i, earlier]
            pivot = 0.0
            for i in range(len(column)):
                pivot += column[i] * own[i]
            if dense >= 0:
                pivot, own[size + dense] = corner[k, dense, dense] - pivot, -1.0
            elif j >= fixed:
                pivot = 1 / strengths[k, j - fixed] - pivot
                log_dets[k] += math.log(strengths[k, j - fixed])
            log_dets[k] += math.log(pivot)
            scale = (1.0 if j < fixed else -1.0) / math.sqrt(pivot)
            for i in range(len(column)):
                own[i] *= scale
            for i in range(j + 1 if j < fixed else 0):
                roots[k, i, j] = scale * (1.0 if i == j else roots[k, i, j])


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
