"""Coordinate reference systems, kept as WKT text so that a saved fit opens without pyproj."""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pyspatial.arrays import Array
from pyspatial.errors import InputError

LONLAT = "EPSG:4326"


def _geo_library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"This needs {name}. Install the extra 'geo', or geopandas.") from None


def crs_text(crs: Any) -> str | None:
    """WKT, from anything that pyproj understands."""
    if crs is None or (isinstance(crs, str) and "CRS[" in crs):
        return crs
    pyproj = _geo_library("pyproj")
    try:
        return pyproj.CRS.from_user_input(crs).to_wkt()
    except pyproj.exceptions.CRSError:
        raise InputError(f'crs={crs!r} is not known. Give one such as "EPSG:32639".') from None


def crs_of(shapes: Any) -> str | None:
    """Of a GeoDataFrame or a GeoSeries; None for anything else."""
    if not type(shapes).__module__.startswith("geopandas"):
        return None
    return crs_text(getattr(shapes, "crs", None))


def crs_name(crs: str) -> str:
    return crs.split('"')[1] if '"' in crs else crs


def is_geographic(crs: str | None) -> bool:
    return crs is not None and (crs == LONLAT or ("PROJCRS[" not in crs and "GEOGCRS[" in crs))


def same_crs(a: str, b: str) -> bool:
    return a == b or _geo_library("pyproj").CRS(a).equals(b, ignore_axis_order=True)


def working_crs(own: str | None, lonlat: bool | None) -> str | None:
    """That of some shapes, unless degrees are needed and it has other units."""
    if own is None or not (lonlat or is_geographic(own)):
        return own
    return own if is_geographic(own) and '"grad"' not in own else crs_text(LONLAT)


def convert(xy: Array, source: str | None, target: str | None) -> Array:
    """Points with x or longitude first. Where either system is unknown, they stay as they are."""
    if source is None or target is None or source == target:
        return xy
    pyproj = _geo_library("pyproj")
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{crs_name(source)!r} cannot be converted to {crs_name(target)!r}. Use one CRS."
        ) from None
    return np.column_stack(transformer.transform(xy[:, 0].tolist(), xy[:, 1].tolist()))


def in_crs(shapes: Any, crs: str | None) -> Any:
    """A GeoDataFrame or GeoSeries converted to `crs`; anything else as it is."""
    return shapes if crs is None or crs_of(shapes) in (None, crs) else shapes.to_crs(crs)


def shapes_of(frame: Any) -> Array | None:
    """The shapely geometry of each row, if the frame or series has any."""
    shapes = getattr(frame, "geometry", None)
    if not isinstance(shapes, pd.Series):
        return None
    values = shapes.to_numpy(dtype=object, na_value=None)
    return values if shapely.is_valid_input(values).all() and shapes.notna().any() else None


def with_shapes(table: pd.DataFrame, shapes: Array, crs: str | None) -> Any:
    """A GeoDataFrame, with the shapes in the order of the rows."""
    return _geo_library("geopandas").GeoDataFrame(table, geometry=np.asarray(shapes), crs=crs)
