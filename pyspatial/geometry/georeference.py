"""How a model's coordinate columns relate to the geometry and CRS of a GeoDataFrame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, warn
from pyspatial.geometry.crs import (
    LONLAT,
    convert,
    crs_name,
    crs_of,
    crs_text,
    is_geographic,
    shapes_of,
    working_crs,
)

POINT_X, POINT_Y = POINT_COLUMNS = ("geometry.x", "geometry.y")
_ROUNDING = 0.01  # of the shapes' extent: how far columns that describe them may be off


def coordinate_columns(coords: Any) -> tuple[str, str]:
    """Two names. With none, or with "geometry", they are those that point geometry fills."""
    if coords is None or (isinstance(coords, str) and coords == "geometry"):
        return POINT_COLUMNS
    names = tuple(coords) if isinstance(coords, tuple | list) else ()
    if names == ("geometry", POINT_Y):
        return POINT_COLUMNS
    if len(names) != 2 or None in names or (names[1] == POINT_Y) != (names[0] == POINT_X):
        raise InputError(
            "coords must name two columns, such as coords=('x', 'y'), or none for point geometry."
        )
    return names


def point_coordinates(shapes: Array, rows: pd.Index) -> Array:
    """NaN where a shape is missing or empty."""
    bounds = shapely.bounds(shapes)
    if (wide := (bounds[:, 2:] > bounds[:, :2]).any(axis=1)).any():
        raise InputError(
            f"The geometry in rows {listing(rows[wide])} is not a point. Take one point of each "
            "shape, as in data.set_geometry(data.representative_point())."
        )
    return bounds[:, :2]


@dataclass(frozen=True)
class Georeference:
    """The columns `coords` are in `crs`, if it is known. `lonlat` is None if nothing says."""

    coords: tuple[str, str]
    crs: str | None = None
    lonlat: bool | None = None

    @classmethod
    def of(
        cls, data: Any, coords: Sequence[str] | None, crs: Any = None, lonlat: bool | None = None
    ) -> Self:
        """Without a stated `crs` it is the data's, if their geometry is where the columns say."""
        coords, crs = coordinate_columns(coords), crs_text(crs)
        if crs is not None and lonlat and not is_geographic(crs):
            raise InputError(f"lonlat=True means degrees, but the CRS is {crs_name(crs)!r}.")
        if crs is None and (shapes := shapes_of(data)) is not None:
            columns = _columns(data, coords)
            if columns is None or _lie_on(columns, shapes):
                crs = working_crs(crs_of(data), lonlat)
        return cls(coords, crs, True if lonlat is None and is_geographic(crs) else lonlat)

    @property
    def system(self) -> str | None:
        """Degrees of an unknown datum count as GPS's."""
        return self.crs or (LONLAT if self.lonlat else None)

    def place(self, frame: pd.DataFrame, new: bool = False) -> pd.DataFrame:
        """The frame with the coordinate columns, taken from its geometry or converted with it."""
        shapes, own = shapes_of(frame), crs_of(frame)
        if shapes is None:
            if self.coords == POINT_COLUMNS and POINT_X not in frame.columns:
                raise InputError(
                    "The sites of this model are point geometry, which these rows lack. Give a "
                    "GeoDataFrame, or name two columns of coordinates when you make the model."
                )
            return frame
        xy = _columns(frame, self.coords)
        if xy is None:
            xy = point_coordinates(shapes, frame.index)
            if new and own is not None and self.system is None:
                warn(
                    f"The model's {listing(self.coords)} have no known CRS, so the new points are "
                    f"taken as they are, in {crs_name(own)!r}. To convert, give the model crs=."
                )
        elif not _lie_on(xy, shapes):
            if new and self.crs and own and not _lie_on(convert(xy, self.crs, own), shapes):
                warn(
                    f"The columns {listing(self.coords)} of the new rows are not where their "
                    "geometry is. The columns are used; drop them to use the geometry."
                )
            return frame
        elif own in (None, self.system) or self.system is None:
            return frame
        return frame.assign(**dict(zip(self.coords, convert(xy, own, self.system).T, strict=True)))


def _columns(frame: pd.DataFrame, coords: tuple[str, str]) -> Array | None:
    """None if the geometry is to fill them. Faults in them are named when the sites are read."""
    if coords == POINT_COLUMNS or not any(name in frame.columns for name in coords):
        return None
    named = pd.DataFrame(frame).reindex(columns=list(coords))
    return named.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)


def _lie_on(xy: Array, shapes: Array) -> bool:
    """Whether each point is its shape, or within its bounds."""
    bounds = shapely.bounds(shapes)
    known = np.isfinite(bounds).all(axis=1) & np.isfinite(xy).all(axis=1)
    if not known.any():
        return False
    xy, low, high = xy[known], bounds[known, :2], bounds[known, 2:]
    slack = _ROUNDING * (high.max(axis=0) - low.min(axis=0)).max() + 1e-5 * np.abs(xy).max()
    return bool(((xy >= low - slack) & (xy <= high + slack)).all())
