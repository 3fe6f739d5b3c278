"""Which polygons touch."""

from numbers import Real
from typing import Any

import numpy as np
import shapely

from pyspatial.arrays import Array
from pyspatial.errors import InputError, warn
from pyspatial.geometry.regions import polygonal

# Of a typical area's width. In published maps slivers reach 1e-5, and real gaps start near 4e-5.
_RELATIVE_TOLERANCE = 2e-5
_SURVEY_ERROR = 0.01  # metres: no map of areas means a gap so small
_EARTH_RADIUS = 6.371e6  # metres
_NEAR_MISS = 0.01  # of a typical area's width
_MANY_MISSES = 0.05  # of the pairs that touch
_SHORTEST_BORDER = 4  # tolerances: two corners that overlap by one share less than this


def touching_pairs(
    shapes: Array, rook: bool, tolerance: float | None = None, crs: Any = None
) -> tuple[Array, Array]:
    """Positions i < j of shapes that share a point or, if `rook`, a stretch of border.

    Gaps up to `tolerance` are bridged, and shapes that overlap count as touching.
    """
    is_length = isinstance(tolerance, Real) and not isinstance(tolerance, bool)
    if tolerance is not None and not (is_length and 0 <= tolerance < np.inf):
        raise InputError(f"tolerance must be a distance from 0 up, not {tolerance!r}.")
    if not len(shapes):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    shapes = shapes.copy()
    for position in np.flatnonzero(~shapely.is_valid(shapes)):
        shapes[position] = polygonal(shapely.make_valid(shapes[position]))
    bounds = shapely.total_bounds(shapes)
    rounding = 1e-10 * (bounds[2:] - bounds[:2]).max() + 1e-14 * np.abs(bounds).max()
    width = np.median(np.sqrt(shapely.area(shapes)))
    gap = max(_default_tolerance(width, crs) if tolerance is None else tolerance, rounding)
    tree = shapely.STRtree(shapes)

    def within(distance: float) -> Array:
        pairs = tree.query(shapes, "dwithin", distance)
        return pairs[:, pairs[0] < pairs[1]]

    first, second = pairs = within(gap)
    if tolerance is None:
        _warn_of_near_misses(shapes, pairs, within(_NEAR_MISS * width), gap)
    if not rook:
        return first, second
    shared = shapely.relate_pattern(shapes[first], shapes[second], "****1****")
    a, b = shapes[first[~shared]], shapes[second[~shared]]
    shared[~shared] = np.maximum(_border(a, b, gap), _border(b, a, gap)) > _SHORTEST_BORDER * gap
    return first[shared], second[shared]


def _default_tolerance(width: float, crs: Any) -> float:
    if crs is None or not crs.axis_info:
        return _RELATIVE_TOLERANCE * width
    metres = crs.axis_info[0].unit_conversion_factor * (_EARTH_RADIUS if crs.is_geographic else 1)
    return max(_RELATIVE_TOLERANCE * width, min(_SURVEY_ERROR / metres, _NEAR_MISS * width))


def _border(shapes: Array, others: Array, gap: float) -> Array:
    """How much of each outline runs along the other shape.

    The length that is near a corner grows in proportion to the distance allowed, and that along a
    border does not. So the lengths at two distances are extrapolated to zero.
    """
    outlines = shapely.boundary(shapes)
    near, wider = (
        shapely.length(shapely.intersection(outlines, shapely.buffer(others, reach, quad_segs=2)))
        for reach in (1.1 * gap, 2.2 * gap)
    )
    return 2 * near - wider


def _warn_of_near_misses(shapes: Array, touching: Array, near: Array, gap: float) -> None:
    as_code = np.array([len(shapes), 1])
    missed = near[:, ~np.isin(as_code @ near, as_code @ touching)]
    leaves_island = not np.isin(missed, touching).all()
    if leaves_island or missed.shape[1] > _MANY_MISSES * touching.shape[1]:
        widest = shapely.distance(*shapes[missed]).max()
        warn(
            f"{missed.shape[1]} pairs of polygons almost touch, with gaps of up to {widest:.2g}. "
            f"The default tolerance is {gap:.2g}, so they are not neighbours. Give "
            f"tolerance={1.1 * widest:.2g} to link them, or {gap:.2g} to keep them apart."
        )
