"""Regions that users give as shapes or as the corners of a boundary."""

from typing import Any

import numpy as np
import shapely

from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import as_points


def as_region(region: Any, lonlat: bool, what: str) -> shapely.Geometry:
    """One valid shape from a polygon, several polygons, a GeoDataFrame or (n, 2) corners."""
    shapes = np.atleast_1d(np.asarray(getattr(region, "geometry", region), dtype=object))
    if not any(isinstance(shape, shapely.Geometry) for shape in shapes.flat):
        corners = as_points(region, lonlat, f"corners of {what}")
        shapes = np.array([shapely.Polygon(corners) if len(corners) > 2 else None])
    shapes = np.array([polygonal(shape) for shape in shapes.flat], dtype=object)
    if not all(isinstance(s, shapely.Polygon | shapely.MultiPolygon) and s for s in shapes.flat):
        raise InputError(
            f"Give {what} as a shapely polygon, several of them, or at least 3 corners in order."
        )
    as_points(shapely.get_coordinates(shapes), lonlat)
    parts = shapely.get_parts(shapes)
    if lonlat:
        parts = _joined_across_180(parts)
    if not (valid := shapely.is_valid(parts)).all():
        raise InputError(
            f"The outline of {what} is not valid: {shapely.is_valid_reason(parts[~valid][0])}. "
            "List its corners in order, or repair it with `shapely.make_valid(polygon)`."
        )
    return shapely.union_all(parts)


def polygonal(shape: Any) -> Any:
    """A collection without its lines and points, such as `shapely.make_valid` can leave."""
    if not isinstance(shape, shapely.GeometryCollection):
        return shape
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon([part for part in parts if isinstance(part, shapely.Polygon)])


def _joined_across_180(parts: Any) -> Any:
    """Longitudes from 0 to 360, for a region that is split at 180 degrees or jumps there."""
    longitudes = shapely.get_coordinates(parts)[:, 0]
    if np.ptp(longitudes) < 270 or not 0 < np.ptp(longitudes % 360) < 180:
        return parts
    return shapely.transform(parts, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
