"""Each site of a Gaussian field given its neighbours: the rows of Vecchia's (1988) sparse root.

Row i of a `root` belongs to row i of the `members` (see `geometry.neighbours`). Its product with
the field there is standard normal, so its last entry is one over the conditional sd.
"""

import math
from collections.abc import Callable

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import kernel
from pyspatial.workers import workers

# A correlation is a polynomial on each quarter of an octave of the squared distance. The bits of a
# float say which, and the error is under 1e-10 of one minus the correlation.
_DEGREE, _SHIFT = 7, 50
_NEAREST, _FARTHEST = 2.0**-70, 2.0**12
_FIRST_PANEL, _LAST_PANEL = (int(x) >> _SHIFT for x in np.array([_NEAREST, _FARTHEST]).view(int))
_LOW_BITS = (1 << _SHIFT) - 1
_POINTS = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
_PAIRS_AT_ONCE = 3_000_000  # a hundredth of a second's work, which pays for a thread
_LANES = 32  # sites whose systems are solved side by side, in vector instructions


def tabulate(correlation: Callable[[Array], Array]) -> Array:
    """A function of the scaled distance, in the form that `conditionals` takes."""
    edges = (np.arange(_FIRST_PANEL, _LAST_PANEL + 2) << _SHIFT).view(float)
    squares = edges[:-1, None] + np.diff(edges)[:, None] * (_POINTS + 1) / 2
    values = correlation(np.sqrt(squares))
    middles = values[:, [_DEGREE // 2]]
    powers = (values - middles) @ np.linalg.inv(np.vander(_POINTS)).T
    powers[:, [-1]] += middles
    return powers


@kernel
def _correlations(points: Array, members: Array, table: Array, places: Array, out: Array) -> None:
    """The lower triangles of some sites' matrices, row by row, with the sites side by side."""
    width, bits = members.shape[1], out.view(np.int64)
    for lane in range(_LANES):
        for a in range(width):
            for axis in range(points.shape[1]):
                places[a, axis, lane] = points[members[min(lane, len(members) - 1), a], axis]
    for a in range(1, width):
        for b in range(a):
            entry = a * (a + 1) // 2 + b
            for lane in range(_LANES):
                square = (places[a, 0, lane] - places[b, 0, lane]) ** 2
                square += (places[a, 1, lane] - places[b, 1, lane]) ** 2
                square += (places[a, 2, lane] - places[b, 2, lane]) ** 2
                out[entry, lane] = square if square > _NEAREST else _NEAREST
            for lane in range(_LANES):
                own = bits[entry, lane]
                panel = min(own >> _SHIFT, _LAST_PANEL) - _FIRST_PANEL
                powers = pointer(table, panel * (_DEGREE + 1))
                x, value = (own & _LOW_BITS) * (2.0 / _LOW_BITS) - 1, powers[0]
                for j in range(1, _DEGREE + 1):
                    value = value * x + powers[j]
                out[entry, lane] = value


@kernel
def _last_rows(matrices: Array, rows: Array) -> None:
    """Of the inverses of the matrices' Cholesky factors. The matrices are overwritten."""
    width, total = len(rows), np.empty(_LANES)
    for a in range(width):
        first = a * (a + 1) // 2
        for b in range(a + 1):
            other = b * (b + 1) // 2
            for lane in range(_LANES):
                total[lane] = matrices[first + b, lane]
            for k in range(b):
                left, right = (
                    pointer(matrices, (first + k) * _LANES),
                    pointer(matrices, (other + k) * _LANES),
                )
                for lane in range(_LANES):
                    total[lane] -= left[lane] * right[lane]
            if b < a:
                for lane in range(_LANES):
                    total[lane] *= matrices[other + b, lane]
            else:  # the diagonal holds reciprocals
                for lane in range(_LANES):
                    total[lane] = 1 / math.sqrt(total[lane])
            for lane in range(_LANES):
                matrices[first + b, lane] = total[lane]
    for b in range(width - 1, -1, -1):
        for lane in range(_LANES):
            total[lane] = 1.0 if b == width - 1 else 0.0
        for a in range(b + 1, width):
            left, right = (
                pointer(matrices, (a * (a + 1) // 2 + b) * _LANES),
                pointer(rows, a * _LANES),
            )
            for lane in range(_LANES):
                total[lane] -= left[lane] * right[lane]
        for lane in range(_LANES):
            rows[b, lane] = total[lane] * matrices[b * (b + 3) // 2, lane]


@kernel
def _conditionals(points: Array, members: Array, table: Array, nugget: Array, root: Array) -> None:
    count, width = members.shape
    places, rows = np.zeros((width, 3, _LANES)), np.empty((width, _LANES))
    matrices = np.empty((width * (width + 1) // 2, _LANES))
    for start in range(0, count, _LANES):
        some = members[start : start + _LANES]
        _correlations(points, some, table, places, matrices)
        for lane in range(_LANES):
            own = some[min(lane, len(some) - 1)]
            for a in range(width):
                matrices[a * (a + 3) // 2, lane] = 1 + nugget[own[a] if len(nugget) > 1 else 0]
                if a < width - 1 and own[a] == own[-1]:  # an empty place
                    for b in range(a):
                        matrices[a * (a + 1) // 2 + b, lane] = 0
                    for b in range(a + 1, width):
                        matrices[b * (b + 1) // 2 + a, lane] = 0
        _last_rows(matrices, rows)
        for lane in range(len(some)):
            for a in range(width):
                root[start + lane, a] = rows[a, lane]


def conditionals(points: Array, members: Array, table: Array, nugget: Array | float) -> Array:
    """The `root`, where the covariance is the tabulated correlation of the distance between
    `points`, plus a `nugget`, which may differ by point. A row that fails is NaN.
    """
    root, nugget = np.empty(members.shape), np.array(nugget, float, ndmin=1)
    points, step = np.ascontiguousarray(points), _PAIRS_AT_ONCE // members.shape[1] ** 2 + _LANES
    parts = [slice(start, start + step) for start in range(0, len(members), step)]
    if len(parts) < 2:
        _conditionals(points, members, table, nugget, root)
        return root
    with workers(1.0) as each:
        each(lambda own: _conditionals(points, members[own], table, nugget, root[own]), parts)
    return root
