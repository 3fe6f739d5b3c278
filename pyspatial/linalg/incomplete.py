"""A factor of U'U + diag(d) in linear time, where U is a Vecchia root.

The factor V keeps U's pattern and drops all fill (Schaefer, Katzfuss and Owhadi 2021). It is exact
where d is zero or huge, and its error between falls as the neighbours grow. Solves and draws only
start from it, and are refined against the true matrix.
"""

import heapq
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import kernel
from pyspatial.linalg.quadratic import as_arrays
from pyspatial.linalg.roots import add_gram_times, gather, scatter

# A solve's error in the matrix's own norm, which for a mean is in posterior sds: the most that it
# may be, the most as a share of the solution, and the share that is always close enough.
_ERROR, _SHARE, _CLOSE = 0.01, 3e-3, 1e-10
_MOST_STEPS = 200
_LEAST_PIVOT = 0.8
_DROPPED = 1e-7  # of a variance: an entry of a sparse solve that adds less is not followed up


@kernel
def _link(members: Array, starts: Array, links: Array) -> None:
    """Count each row's links into `starts`, or if there is room in `links`, list them."""
    last, found = members.shape[1] - 1, 0
    place = np.full(len(members), -1, np.int8)
    for i in range(len(members)):
        used = min(i, last)
        for a in range(used):
            place[members[i, a]] = a
        for a in range(used):
            j = members[i, a]
            for slot in range(min(j, last)):
                b = place[members[j, slot]]
                if b >= 0:
                    if len(links):
                        links[found, 0] = a
                        links[found, 1] = b
                        links[found, 2] = slot
                    found += 1
        for a in range(used):
            place[members[i, a]] = -1
        starts[i + 1] = found


@kernel
def _factorise(pattern: tuple, root: Array, scale: float, factor: Array) -> float:
    """`factor` comes with d in its last column. Until a row's turn it holds what later rows of U
    add to the matrix, less what those of V take off.
    """
    members, starts, links = pattern
    width, log_det = members.shape[1], 0.0
    last, u = width - 1, np.empty(width)
    # Dropped fill can spoil a pivot, which is at least U's own if the matrix has nothing negative.
    least = _LEAST_PIVOT if factor[:, last].min() >= 0 else 0.0
    for i in range(len(members) - 1, -1, -1):
        places, v = pointer(members, i * width), pointer(factor, i * width)
        for a in range(width):
            u[a] = scale * root[i, a]
        pivot = math.sqrt(max(u[last] ** 2 + v[last], least * u[last] ** 2))
        log_det += 2 * math.log(pivot)
        for a in range(last):
            v[a] = (v[a] + u[last] * u[a]) / pivot
        v[last] = pivot
        for a in range(min(i, last)):
            pointer(factor, places[a] * width)[last] += u[a] ** 2 - v[a] ** 2
        for p in range(starts[i], starts[i + 1]):
            link = pointer(links, 3 * p)
            a, b = link[0], link[1]
            pointer(factor, places[a] * width)[link[2]] += u[a] * u[b] - v[a] * v[b]
    return log_det


@kernel
def _within(pattern: tuple, inverse: Array, i: int, row: Array, out: Array) -> None:
    """The `inverse` among the neighbours of site i, as far as the pattern has it, times a row."""
    members, starts, links = pattern
    width = members.shape[1]
    places, weights, sums = pointer(members, i * width), pointer(row, 0), pointer(out, 0)
    for a in range(width - 1):
        sums[a] = weights[a] * pointer(inverse, places[a] * width)[width - 1]
    for p in range(starts[i], starts[i + 1]):
        link = pointer(links, 3 * p)
        a, b = link[0], link[1]
        value = pointer(inverse, places[a] * width)[link[2]]
        sums[a] += value * weights[b]
        sums[b] += value * weights[a]


@kernel
def _invert(pattern: tuple, factor: Array, inverse: Array) -> None:
    """Takahashi's recursion on the pattern, which is also the gradient of the log determinant."""
    last = factor.shape[1] - 1
    sums = np.empty(last)
    for i in range(len(factor)):
        _within(pattern, inverse, i, factor[i], sums)
        form = 1.0
        for a in range(last):
            inverse[i, a] = -sums[a] / factor[i, last]
            form += sums[a] * factor[i, a]
        inverse[i, last] = form / factor[i, last] ** 2


@kernel
def _trace(pattern: tuple, inverse: Array, root: Array) -> float:
    last, total = root.shape[1] - 1, 0.0
    sums = np.empty(last)
    for i in range(len(root)):
        _within(pattern, inverse, i, root[i], sums)
        own = inverse[i, last] * root[i, last] ** 2
        for a in range(last):
            own += root[i, a] * (sums[a] + 2 * inverse[i, a] * root[i, last])
        total += own
    return total


@kernel
def _forms(members: Array, factor: Array, rows: tuple, floors: Array, out: Array) -> None:
    """The squared length of V^-T times each sparse row, from its finest site to its coarsest."""
    ends, columns, values = rows
    last = members.shape[1] - 1
    work, waiting = np.zeros(len(members)), np.zeros(len(members), np.bool_)
    for row in range(len(out)):
        heap, total = [1], 0.0
        for p in range(ends[row], ends[row + 1]):
            work[columns[p]], waiting[columns[p]] = values[p], True
            heapq.heappush(heap, -columns[p])
        while len(heap) > 1:
            i = -heapq.heappop(heap)
            value, work[i], waiting[i] = work[i] / factor[i, last], 0.0, False
            total += value**2
            if value**2 > _DROPPED * (total + floors[row]):
                for a in range(min(i, last)):
                    j: Any = np.int64(members[i, a])
                    work[j] -= factor[i, a] * value
                    if not waiting[j]:
                        waiting[j] = True
                        heapq.heappush(heap, -j)
        out[row] = total


@kernel
def _descend(step: Array, direction: Array, product: Array, x: Array, residual: Array) -> None:
    for i in range(len(x)):
        for c in range(len(step)):
            x[i, c] += step[c] * direction[i, c]
            residual[i, c] -= step[c] * product[i, c]


@kernel
def _turn(kept: Array, rough: Array, direction: Array) -> None:
    for i in range(len(rough)):
        for c in range(len(kept)):
            direction[i, c] = rough[i, c] + kept[c] * direction[i, c]


def incomplete_pattern(members: Array) -> tuple[Array, Array, Array]:
    """With a link (a, b, slot) wherever a row's neighbour a has its neighbour b at that slot."""
    starts = np.zeros(len(members) + 1, int)
    _link(members, starts, np.empty((0, 3), np.uint8))
    links = np.empty((starts[-1] + 1, 3), np.uint8)
    _link(members, starts, links)
    return members, starts, links


class Incomplete:
    """Of A = `precision` U'U + diag(`diagonal`). On failure, `log_det` and solves are NaN."""

    def __init__(self, pattern: tuple, root: Array, precision: float, diagonal: Array) -> None:
        self._pattern, self._members, self._root = pattern, pattern[0], root
        self._precision, self._diagonal = float(precision), diagonal[:, None]
        self._factor = np.zeros(root.shape)
        self._factor[:, -1] = diagonal
        self.log_det = _factorise(pattern, root, float(np.sqrt(precision)), self._factor)

    def _times(self, x: Array) -> Array:
        product = np.ascontiguousarray(self._diagonal * x)
        add_gram_times(self._members, self._root, self._precision, x, product)
        return product

    def _roughly_solved(self, b: Array) -> Array:
        x = b.copy()
        scatter(self._members, self._factor, x, True)
        gather(self._members, self._factor, x, x, True)
        return x

    def solve(self, b: Array, closely: bool = False) -> Array:
        """A^-1 b by conjugate gradients, for a vector or for columns."""
        columns = b.reshape(len(b), -1)
        x, used = np.zeros(columns.shape), np.flatnonzero(np.einsum("ij,ij->j", columns, columns))
        if len(used):
            x[:, used] = self._iterated(
                columns.take(used, axis=1).astype(float, copy=False), closely
            )
        return x.reshape(b.shape)

    def _iterated(self, residual: Array, closely: bool) -> Array:
        x, direction = np.zeros(residual.shape), self._roughly_solved(residual)
        square = np.einsum("ij,ij->j", residual, direction)
        goal = _CLOSE**2 * square
        if not closely:
            goal = np.maximum(goal, np.minimum(_ERROR**2, _SHARE**2 * square))
        for _ in range(_MOST_STEPS):
            if not (square > goal).any():
                return x if np.isfinite(square).all() else x * np.nan
            product = self._times(direction)
            step = square / (np.einsum("ij,ij->j", direction, product) + 1e-300)
            _descend(step, direction, product, x, residual)
            rough, before = self._roughly_solved(residual), square
            square = np.einsum("ij,ij->j", residual, rough)
            _turn(square / (before + 1e-300), rough, direction)
        return x * np.nan

    def sample(self, z: Array) -> Array:
        """White noise comes out with covariance A^-1, up to the square of the factor's error."""
        x = np.array(z.reshape(len(z), -1), float, order="C")
        gather(self._members, self._factor, x, x, True)
        return (1.5 * x - self._roughly_solved(self._times(x)) / 2).reshape(z.shape)

    @cached_property
    def _inverse(self) -> Array:
        inverse = np.zeros(self._factor.shape)
        _invert(self._pattern, self._factor, inverse)
        return inverse

    def variances(self) -> Array:
        """The diagonal of A^-1."""
        return self._inverse[:, -1]

    def trace(self, root: Array) -> float:
        """Of A^-1 U'U, for any U on the pattern."""
        return _trace(self._pattern, self._inverse, root)

    def forms(self, rows: Any, floors: Array) -> Array:
        """The diagonal of rows A^-1 rows', accurate beside itself plus the `floors`."""
        rows, out = sparse.csr_array(rows), np.empty(rows.shape[0])
        _forms(self._members, self._factor, as_arrays(rows), floors, out)
        return out


class Diagonal:
    """Stands for the `Analysis` of a pattern, where only the diagonal is read or added to."""

    flops = 0.0

    def __init__(self, size: int) -> None:
        self.size = size
        self.rows = self.cols = np.arange(size)

    def positions(self, rows: Array, cols: Array) -> Array:
        assert np.array_equal(rows, cols)
        return rows


class Incompletes:
    """One factor, or a `stack` of them, with the calls of a `Cholesky` on the `Diagonal`."""

    def __init__(self, each: list[Incomplete], stack: tuple[int, ...]) -> None:
        self.each, self.stack = each, stack
        self.log_det = np.reshape([factor.log_det for factor in each], stack)[()]

    def __getitem__(self, which: Any) -> "Incompletes":
        chosen = np.arange(len(self.each)).reshape(self.stack)[which]
        return Incompletes([self.each[k] for k in np.ravel(chosen)], np.shape(chosen))

    def solve(self, b: Array, closely: bool = False) -> Array:
        if not self.stack:
            return self.each[0].solve(b, closely)
        return np.array([x.solve(own, closely) for x, own in zip(self.each, b, strict=True)])

    def sample(self, z: Array) -> Array:
        (factor,) = self.each
        return factor.sample(z)

    def selected_inverse(self) -> Array:
        return np.reshape([factor.variances() for factor in self.each], (*self.stack, -1))

    def forms(self, rows: Any, floors: Array) -> Array:
        (factor,) = self.each
        return factor.forms(rows, floors)
