"""Regions, such as land, that a field's correlation does not cross (Bakka et al. 2019)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from pyspatial.arrays import Array
from pyspatial.errors import InputError, InputWarning, warn
from pyspatial.geometry.crs import convert, crs_of
from pyspatial.geometry.mesh import Mesh
from pyspatial.geometry.regions import as_region

_RANGE_SHARE = 0.1  # of the range, inside a barrier
_MOST_MISSED = 0.3  # of the barrier among the sites; with more, correlation leaks across it


@dataclass(frozen=True)
class Region:
    """Polygons as text that a file can hold, with their CRS if it is known."""

    wkt: str
    crs: str | None = None

    @classmethod
    def of(cls, shapes: Any) -> "Region":
        if isinstance(shapes, cls):
            return shapes
        if isinstance(shapes, str):
            return cls(shapes)
        outline = as_region(shapes, False, "the barrier")
        return cls(shapely.to_wkt(outline, rounding_precision=-1), crs_of(shapes))

    def __repr__(self) -> str:
        return f"Region({self.wkt[:30]}...)"

    def shape(self, crs: str | None) -> Any:
        outline = as_region(shapely.from_wkt(self.wkt, on_invalid="ignore"), False, "the barrier")
        if not (crs and self.crs):
            return outline
        return shapely.transform(outline, lambda xy: convert(xy, self.crs, crs))


def triangle_weights(
    barrier: Region, mesh: Mesh, sites: Array, crs: str | None, name: str
) -> Array:
    """For each triangle, the square of its range over the field's."""
    shape, corners = barrier.shape(crs), mesh.nodes[mesh.triangles]
    blocked = shapely.contains_xy(shape, *corners.mean(axis=1).T)
    if not blocked.any():
        raise InputError(
            f"The barrier of {name} covers no triangle of the mesh. It spans "
            f"{np.round(shape.bounds, 2).tolist()}, and the sites "
            f"{np.round([*sites.min(0), *sites.max(0)], 2).tolist()}. Give both in the same units, "
            "or give crs=; for a thin barrier, use a finer mesh."
        )
    inside = shapely.contains_xy(shape, *sites.T)
    if inside.mean() > 0.5:
        raise InputError(
            f"{inside.mean():.0%} of the sites lie inside the barrier of {name}. Give the polygons "
            "that correlation must not cross, such as the land, and not the study region."
        )
    if inside.any():
        message = f"{inside.sum()} rows lie inside the barrier of {name}, where the field is noise."
        warn(f"{message} Check their coordinates, or the barrier's outline.", InputWarning)
    among = shapely.intersection(shape, shapely.convex_hull(shapely.multipoints(sites)))
    missed = shapely.difference(among, shapely.union_all(shapely.polygons(corners[blocked]))).area
    if missed > _MOST_MISSED * among.area:
        message = (
            f"The mesh of {name} misses {missed / among.area:.0%} of the barrier among the sites"
        )
        warn(f"{message}, so correlation crosses it there. Use a finer mesh.", InputWarning)
    return np.where(blocked, _RANGE_SHARE**2, 1.0)
