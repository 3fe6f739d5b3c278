"""An order of sites from coarse to fine, and the sites on which each is conditioned.

A table of `members` has a row for each site: its neighbours, the nearest first, and then itself. A
site with too few neighbours stands in their places too.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import kernel
from pyspatial.resources import available_cores

_BITS = 20  # of a cell's number along one axis, at the finest level
# Ties between the sites of a lattice are broken by a slight shear, and not by rounding errors.
_SHEAR = np.array([[1, 3.1e-5, 1.3e-5], [0, 1 + 1.9e-5, 2.3e-5], [0, 0, 1 + 4.1e-5]])
_MARGIN = 0.0137  # keeps a lattice's sites off the cells' edges
_ROWS_AT_ONCE = 50_000
_THINNING, _AT_EACH_SCALE = 4, 8


@kernel
def _codes(cells: Array) -> Array:
    """Morton's: the sites of any cell are adjacent in this order."""
    codes = np.zeros(len(cells), np.int64)
    for i in range(len(cells)):
        for bit in range(_BITS - 1, -1, -1):
            for axis in range(cells.shape[1]):
                codes[i] = 2 * codes[i] + ((cells[i, axis] >> bit) & 1)
    return codes


@kernel
def _levels(places: Array, codes: Array) -> Array:
    """Each level halves the cells. One with no site yet takes that nearest to its sites' centre."""
    count, axes = places.shape
    last = _BITS * axes
    levels, centre = np.full(count, last + 1), np.empty(axes)
    for level in range(last + 1):
        start = 0
        while start < count:
            end, taken = start, False
            while end < count and (codes[end] ^ codes[start]) >> (last - level) == 0:
                taken |= levels[end] < level
                end += 1
            if not taken:
                for axis in range(axes):
                    centre[axis] = places[start:end, axis].mean()
                best, least = start, np.inf
                for i in range(start, end):
                    square = 0.0
                    for axis in range(axes):
                        square += (places[i, axis] - centre[axis]) ** 2
                    if square < least * (1 - 1e-6):
                        best, least = i, square
                levels[best] = level
            start = end
    return levels


def _sheared(points: Array) -> Array:
    axes = points.shape[1]
    return points @ _SHEAR[:axes, :axes]


def coarse_to_fine(points: Array) -> Array:
    """An order of distinct points in which the first few, however many, are spread evenly.

    It is as accurate as the max-min order (Guinness 2018), and near sites are near in memory.
    """
    places = _sheared(points - points.min(axis=0))
    places = (places / (places.max() or 1.0) + _MARGIN) / (1 + 3 * _MARGIN)
    codes = _codes((places * 2**_BITS).astype(np.int64))
    order = np.argsort(codes, kind="stable")
    return order[np.argsort(_levels(places[order], codes[order]), kind="stable")]


@kernel
def _keep_earlier(found: Array, sites: Array, members: Array) -> Array:
    """Fill the sites' rows from those `found`. Returns whether each still lacks some."""
    count, lacking = members.shape[1] - 1, np.zeros(len(sites), np.bool_)
    for row, site in enumerate(sites):
        kept = 0
        for other in found[row]:
            if other < site and kept < count:
                members[site, kept] = other
                kept += 1
        lacking[row] = kept < min(count, site)
    return lacking


def earlier_neighbours(points: Array, count: int) -> Array:
    """The `members` of points in their given order, with `count` neighbours each."""
    size, points = len(points), _sheared(points - points[0])
    members = np.repeat(np.arange(size, dtype=np.int32)[:, None], count + 1, axis=1)
    ends = [size]
    while ends[-1] > 4 * count + 4:
        ends.append(ends[-1] * 2 // 3)
    for end, start in pairwise([*ends, 0]):
        tree = KDTree(points[:end], balanced_tree=False)
        for first in range(start, end, _ROWS_AT_ONCE):
            sites, asked = np.arange(first, min(first + _ROWS_AT_ONCE, end)), count * 3 // 2 + 2
            while len(sites):
                threads = available_cores() if len(sites) * asked > _ROWS_AT_ONCE else 1
                found = tree.query(points[sites], min(asked, end), workers=threads)[1]
                sites = sites[_keep_earlier(found.reshape(len(sites), -1), sites, members)]
                asked *= 2
    return members


@kernel
def _without_repeats(members: Array) -> None:
    for row in members:
        for a in range(1, len(row) - 1):
            for b in range(a):
                if row[a] == row[b]:
                    row[a] = row[-1]
                    break


class Surroundings:
    """Finds neighbours for new points among `points`, which run from coarse to fine.

    In a gap the nearest sites all lie on one side, so a few are also taken at each coarser scale.
    """

    def __init__(self, points: Array) -> None:
        self._origin, self._points = points[0], _sheared(points - points[0])

    @cached_property
    def _trees(self) -> list[KDTree]:
        sizes = [len(self._points)]
        while sizes[-1] > _THINNING**2 * _AT_EACH_SCALE:
            sizes.append(sizes[-1] // _THINNING)
        return [KDTree(self._points[:size], balanced_tree=False) for size in sizes]

    def nearest(self, new: Array, count: int = 1) -> tuple[Array, Array]:
        """The distances to the nearest points, and their numbers."""
        return self._trees[0].query(_sheared(new - self._origin), count)

    def members(self, new: Array, count: int) -> Array:
        """The new points are numbered after the others."""
        places, size = _sheared(new - self._origin), len(self._points)
        counts = [min(count, size), *[_AT_EACH_SCALE] * (len(self._trees) - 1) * (count < size)]
        found = [tree.query(places, k)[1] for tree, k in zip(self._trees, counts, strict=False)]
        members = np.column_stack([*found, size + np.arange(len(new))]).astype(np.int32)
        _without_repeats(members)
        return members
