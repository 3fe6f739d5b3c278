"""Which polygons touch."""

import numpy as np
import shapely

from pyspatial.arrays import Array


def touching_pairs(shapes: Array, rook: bool) -> tuple[Array, Array]:
    """Positions i < j of shapes that share a point or, if `rook`, a stretch of border.

    Gaps the size of rounding errors are bridged, and shapes that overlap count as touching.
    """
    if not len(shapes):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    shapes = shapes.copy()
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.buffer(shapely.make_valid(shapes[invalid]), 0)
    bounds = shapely.total_bounds(shapes)
    gap = 1e-10 * (bounds[2:] - bounds[:2]).max() + 1e-14 * np.abs(bounds).max()
    first, second = shapely.STRtree(shapes).query(shapes, "dwithin", gap)
    first, second = first[first < second], second[first < second]
    if not rook:
        return first, second

    shared = shapely.relate_pattern(shapes[first], shapes[second], "****1****")
    doubtful = np.flatnonzero(~shared)
    grown = shapely.buffer(shapes, gap, join_style="bevel")
    contact = shapely.intersection(grown[first[doubtful]], grown[second[doubtful]])
    shared[doubtful] = shapely.length(contact) > 1e4 * gap
    return first[shared], second[shared]
