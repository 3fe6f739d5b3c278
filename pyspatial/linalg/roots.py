"""Products and solves with a sparse triangular matrix that has one short row for each site.

`members` and `root` are as in `conditionals`. The other side has a row for each site.
"""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import kernel


@kernel
def gather(members: Array, root: Array, x: Array, out: Array, solve: bool) -> None:
    """out = root x. To `solve` is to put root^-1 x there, and then `out` must be x's last rows."""
    last, columns = members.shape[1] - 1, x.shape[1]
    total = np.empty(columns)
    for i in range(len(members)):
        places, row = pointer(members, i * (last + 1)), pointer(root, i * (last + 1))
        own, sink = pointer(x, places[last] * columns), pointer(out, i * columns)
        if columns < 8:
            for c in range(columns):
                column, one = pointer(x, c), 0.0
                for a in range(last):
                    one += row[a] * column[places[a] * columns]
                sink[c] = (own[c] - one) / row[last] if solve else one + row[last] * own[c]
            continue
        total[:] = 0
        for a in range(last):
            source, weight = pointer(x, places[a] * columns), row[a]
            for c in range(columns):
                total[c] += weight * source[c]
        before, after = (1 / row[last], -1 / row[last]) if solve else (row[last], 1.0)
        for c in range(columns):
            sink[c] = before * own[c] + after * total[c]


@kernel
def scatter(members: Array, root: Array, x: Array, solve: bool) -> None:
    """In place: root' x, or to `solve`, its inverse times x."""
    count, last, columns = len(members), members.shape[1] - 1, x.shape[1]
    for step in range(count):
        i = count - 1 - step if solve else step
        places, row = pointer(members, i * (last + 1)), pointer(root, i * (last + 1))
        own, factor = pointer(x, i * columns), -1 / row[last] if solve else 1.0
        if columns < 8:
            for c in range(columns):
                column, value = pointer(x, c), factor * own[c]
                for a in range(last):
                    column[places[a] * columns] += row[a] * value
        else:
            for a in range(last):
                sink, weight = pointer(x, places[a] * columns), factor * row[a]
                for c in range(columns):
                    sink[c] += weight * own[c]
        for c in range(columns):
            own[c] *= -factor if solve else row[last]


@kernel
def add_gram_times(members: Array, root: Array, factor: float, x: Array, out: Array) -> None:
    """out += factor root' root x, in one pass."""
    width, columns = members.shape[1], x.shape[1]
    for i in range(len(members)):
        places, row = pointer(members, i * width), pointer(root, i * width)
        for c in range(columns):
            source, sink, total = pointer(x, c), pointer(out, c), 0.0
            for a in range(width):
                total += row[a] * source[places[a] * columns]
            for a in range(width):
                sink[places[a] * columns] += factor * total * row[a]


@kernel
def _combine(four: tuple, weights: Array, out: Array) -> None:
    a, b, c, d = pointer(four[0], 0), pointer(four[1], 0), pointer(four[2], 0), pointer(four[3], 0)
    sink, (p, q, r, s) = pointer(out, 0), weights
    for i in range(out.size):
        sink[i] = p * a[i] + q * b[i] + r * c[i] + s * d[i]


def combined(four: tuple, weights: Array) -> Array:
    """The weighted sum of four roots."""
    out = np.empty(four[0].shape)
    _combine(four, weights, out)
    return out


def _columns(x: Array) -> Array:
    return np.array(x.reshape(len(x), -1), float, order="C")


def times(members: Array, root: Array, x: Array) -> Array:
    """The members may be those of other sites than x has rows for."""
    columns = np.ascontiguousarray(x.reshape(len(x), -1), float)
    out = np.empty((len(members), columns.shape[1]))
    gather(members, root, columns, out, False)
    return out.reshape(len(members), *x.shape[1:])


def solved(members: Array, root: Array, x: Array) -> Array:
    columns = _columns(x)
    gather(members, root, columns, columns, True)
    return columns.reshape(x.shape)


def continued(members: Array, root: Array, known: Array, innovations: Array) -> Array:
    """The field at further sites, which the members number after the `known` ones."""
    field = _columns(np.vstack([known, innovations]))
    gather(members, root, field, field[len(known) :], True)
    return field[len(known) :]


def transposed_times(members: Array, root: Array, x: Array) -> Array:
    columns = _columns(x)
    scatter(members, root, columns, False)
    return columns.reshape(x.shape)


@kernel
def _add_products(root: Array, places: Array, values: Array) -> None:
    for i in range(len(root)):
        place = pointer(places, i * places.shape[1])
        for a in range(root.shape[1]):
            for b in range(a + 1):
                pointer(values, place[b])[0] += root[i, a] * root[i, b]
            place = pointer(place, a + 1)


class Gram:
    """root' root, on its lower triangle: the entries at `rows` and `cols`."""

    def __init__(self, members: Array) -> None:
        first, second = (members[:, x] for x in np.tril_indices(members.shape[1]))
        keys = np.minimum(first, second).astype(np.int64) * len(members) + np.maximum(first, second)
        distinct, places = np.unique(keys, return_inverse=True)
        self.cols, self.rows = np.divmod(distinct, len(members))
        self._places = np.ascontiguousarray(places.reshape(keys.shape), np.int32)

    def values(self, root: Array) -> Array:
        values = np.zeros(len(self.rows))
        _add_products(root, self._places, values)
        return values
