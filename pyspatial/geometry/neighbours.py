"""An order of sites from coarse to fine, and the sites on which each is conditioned.

A table of `members` has a row for each site: its neighbours, the nearest first, and then itself. A
site with too few neighbours stands in their places too.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import kernel
from pyspatial.resources import available_cores

_BITS = 20  # of a cell's number along one axis, at the finest level
# Neighbours are sought from a little way off, as a share of the extent. So the ties of a lattice
# are broken alike in any units, and not by rounding errors.
_NUDGE = 1e-8 * np.sqrt([1, 2, 3])
_MARGIN = 0.0137  # keeps a lattice's sites off the cells' edges
_FEW_ROWS, _ROWS_AT_ONCE = 2000, 50_000
_THINNING, _CANDIDATES = 6, 24  # from one scale to the next, and the sites looked at in each
_DIRECTIONS, _SAME_DIRECTION = 24, np.cos(np.radians(12))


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


def _nudge(points: Array) -> Array:
    return np.ptp(points, axis=0).max() * _NUDGE[: points.shape[1]]


def _in_unit_cube(points: Array) -> tuple[Array, Array]:
    """The points, and their Morton codes."""
    places = points - points.min(axis=0)
    places = (places / (places.max() or 1.0) + _MARGIN) / (1 + 3 * _MARGIN)
    return places, _codes((places * 2**_BITS).astype(np.int64))


def coarse_to_fine(points: Array) -> Array:
    """An order of distinct points in which the first few, however many, are spread evenly.

    It is as accurate as the max-min order (Guinness 2018), and near sites are near in memory.
    """
    places, codes = _in_unit_cube(points)
    order = np.argsort(codes, kind="stable")
    return order[np.argsort(_levels(places[order], codes[order]), kind="stable")]


def patches(points: Array, groups: Array, most: int) -> Array:
    """Number the largest cells that have at `most` so many points of one group."""
    codes = _in_unit_cube(points)[1]
    order = np.lexsort([codes, groups])
    # How many bits two points in a row differ by. A cell is cut where that is greatest.
    gaps = np.where(
        np.diff(groups[order]), np.inf, np.frexp(codes[order][1:] ^ codes[order][:-1])[1]
    )
    windows = sliding_window_view(np.pad(gaps, most - 1, constant_values=np.inf), most)
    is_cut = gaps >= sliding_window_view(windows.max(axis=1), most).min(axis=1)
    return np.append(0, np.cumsum(is_cut))[np.argsort(order)]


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
    size, nudge = len(points), _nudge(points)
    members = np.repeat(np.arange(size, dtype=np.int32)[:, None], count + 1, axis=1)
    ends = [size]
    while ends[-1] > 4 * count + 4:
        ends.append(ends[-1] * 2 // 3)
    for end, start in pairwise([*ends, 0]):
        tree = KDTree(points[:end], balanced_tree=False)
        for first in range(start, end, _ROWS_AT_ONCE):
            sites, asked = np.arange(first, min(first + _ROWS_AT_ONCE, end)), count * 3 // 2 + 2
            while len(sites):
                threads = available_cores() if len(sites) > _FEW_ROWS else 1
                found = tree.query(points[sites] + nudge, min(asked, end), workers=threads)[1]
                sites = sites[_keep_earlier(found.reshape(len(sites), -1), sites, members)]
                asked *= 2
    return members


@kernel
def _add_directions(
    points: Array, new: Array, candidates: Array, members: Array, used: int
) -> None:
    """After the `used` places of each row, add the candidates, nearest first, that lie in a
    direction in which the row has no site yet.
    """
    last, axes = members.shape[1] - 1, points.shape[1]
    directions = np.empty((last + 1, axes))
    for i in range(len(new)):
        filled = 0
        for site in candidates[i]:
            square = 1e-300
            for axis in range(axes):
                directions[filled, axis] = points[site, axis] - new[i, axis]
                square += directions[filled, axis] ** 2
            for axis in range(axes):
                directions[filled, axis] /= np.sqrt(square)
            is_new = True
            for other in range(filled if filled >= used else 0):
                cosine = 0.0
                for axis in range(axes):
                    cosine += directions[filled, axis] * directions[other, axis]
                is_new &= cosine < _SAME_DIRECTION and members[i, other] != site
            if is_new and filled < last:
                members[i, filled] = site
                filled += 1


class Surroundings:
    """Finds neighbours for new points among `points`, which run from coarse to fine.

    In a gap the nearest sites all lie on one side, so coarser scales add some in other directions.
    """

    def __init__(self, points: Array) -> None:
        self._points, self._nudge = points, _nudge(points)

    @cached_property
    def _trees(self) -> list[KDTree]:
        sizes = [len(self._points)]
        while sizes[-1] > _THINNING * _CANDIDATES // 2:
            sizes.append(sizes[-1] // _THINNING)
        return [KDTree(self._points[:size], balanced_tree=False) for size in sizes]

    def nearest(self, new: Array, count: int = 1) -> tuple[Array, Array]:
        """The distances to the nearest points, and their numbers."""
        return self._trees[0].query(new + self._nudge, count)

    def members(self, new: Array, count: int) -> Array:
        """The new points are numbered after the others."""
        places, size = new + self._nudge, len(self._points)
        count = min(count, size)
        counts = [min(size, 2 * count), *(min(x.n, _CANDIDATES) for x in self._trees[1:])]
        threads = available_cores() if len(new) > _FEW_ROWS else 1
        found = [
            x.query(places, k, workers=threads)[1] for x, k in zip(self._trees, counts, strict=True)
        ]
        width = min(count + _DIRECTIONS, size) + 1
        members = np.repeat(size + np.arange(len(new), dtype=np.int32)[:, None], width, axis=1)
        _add_directions(self._points, places, np.hstack(found), members, count)
        return members
