"""Covariates at sites, from rasters held as xarray data."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, require_choice
from pyspatial.geometry.coordinates import read_coordinates
from pyspatial.geometry.crs import LONLAT, convert, crs_text, is_geographic
from pyspatial.geometry.georeference import Georeference

_LONGITUDE, _LATITUDE = ("lon", "long", "longitude"), ("lat", "latitude")
_EAST, _NORTH = ("x", "east", "easting", *_LONGITUDE), ("y", "north", "northing", *_LATITUDE)
_CRS_KEYS = ("crs_wkt", "spatial_ref", "crs")


def sample_raster(
    raster: Any,
    sites: pd.DataFrame,
    coords: Sequence[str] | None = None,
    *,
    method: str = "nearest",
    outside: str = "raise",
    crs: Any = None,
) -> pd.DataFrame:
    """Look up a raster's values at some sites.

    Parameters
    ----------
    raster : named xarray DataArray, or Dataset
        Its coordinates are the centres of its cells. Any further dimension, such as time, is
        matched to the column of `sites` with its name.
    sites : DataFrame or GeoDataFrame
        A row for each site.
    coords : pair of str, optional
        The coordinate columns of `sites`. By default, their point geometry.
    method : {"nearest", "linear"}
        Take the cell that holds the site, or interpolate between centres.
    outside : {"raise", "missing"}
        Name the sites beyond the raster in an error, or give them NaN, as empty cells do.
    crs : optional
        That of `coords`. If the sites and the raster both have a CRS, the sites are converted.

    Returns
    -------
    DataFrame
        A copy of `sites` with a column for each variable of the raster.

    Examples
    --------
    >>> import xarray
    >>> height = xarray.DataArray([[1, 2], [3, 4]], {"y": [0, 10], "x": [0, 10]}, name="height")
    >>> ps.sample_raster(height, pd.DataFrame({"x": [9], "y": [2]}), ("x", "y"))
       x  y  height
    0  9  2       2
    """
    require_choice("method", method, ("nearest", "linear"))
    require_choice("value of outside", outside, ("raise", "missing"))
    if not isinstance(sites, pd.DataFrame):
        raise InputError(f"sites must be a DataFrame, not a {type(sites).__name__}.")
    reference = Georeference.of(sites, coords, crs)
    xy = read_coordinates(reference.place(sites), *reference.coords, lonlat=False)
    result = sites.copy()
    for name, layer in _layers(raster, reference.coords).items():
        if name in sites.columns:
            raise InputError(f"The sites already have a column {name!r}. Rename the raster.")
        east, north = _plane(layer, reference.coords)
        system = _raster_crs(layer, raster, east)
        x, y = convert(xy, reference.crs, system).T
        across = _Axis(layer[east].to_numpy(), x, circular=is_geographic(system))
        up = _Axis(layer[north].to_numpy(), y)
        if outside == "raise" and not (inside := across.inside & up.inside).all():
            raise InputError(
                f"The sites in rows {listing(sites.index[~inside])} lie outside the raster "
                f"{name!r}, which spans {across} in {east!r} and {up} in {north!r}. Check that "
                "both have the same CRS, or pass outside='missing'."
            )
        others = {x: _matched(layer, x, sites) for x in layer.dims if x not in (east, north)}
        values = _values(layer, {east: across, north: up}, others, method)
        result[name] = pd.Series(values).where(across.inside & up.inside).to_numpy()
    return result


def is_raster(value: Any) -> bool:
    return type(value).__name__ == "DataArray" and value.ndim > 1


def _layers(raster: Any, coords: tuple[str, str]) -> dict[str, Any]:
    import xarray

    if isinstance(raster, xarray.Dataset):
        layers = {str(name): x for name, x in raster.data_vars.items() if x.ndim > 1}
        mapped = {name: x for name, x in layers.items() if all(_plane_names(x, coords))}
        if mapped or layers:
            return mapped or layers
    if not is_raster(raster) or raster.name is None:
        raise InputError(
            "The raster must be an xarray Dataset, or a DataArray with a name, as from "
            "raster.rename('elevation'), and have two dimensions or more."
        )
    return {str(raster.name): raster}


def _plane_names(layer: Any, coords: tuple[str, str]) -> list[str | None]:
    dims = [dim for dim in layer.dims if dim in layer.coords]
    return [
        next((dim for dim in dims if dim == own or str(dim).lower() in usual), None)
        for own, usual in zip(coords, (_EAST, _NORTH), strict=True)
    ]


def _plane(layer: Any, coords: tuple[str, str]) -> tuple[str, str]:
    east, north = _plane_names(layer, coords)
    if east is None or north is None or east == north:
        raise InputError(
            f"The raster {layer.name!r} has the dimensions {listing(layer.dims)}. Two need "
            "coordinates, and the names 'x' and 'y', 'lon' and 'lat', or those of the columns."
        )
    return east, north


def _raster_crs(layer: Any, raster: Any, east: str) -> str | None:
    """From a CF grid mapping, as rioxarray writes it, or from an attribute."""
    mapping = layer.attrs.get("grid_mapping", layer.encoding.get("grid_mapping", "spatial_ref"))
    variables = getattr(raster, "variables", raster.coords)
    holders = [variables[mapping]] if mapping in variables else []
    for holder, key in product([*holders, layer, raster], _CRS_KEYS):
        if key in holder.attrs:
            return crs_text(holder.attrs[key])
    in_degrees = re.match("degree", str(layer[east].attrs.get("units", "")))
    return LONLAT if in_degrees or east.lower() in _LONGITUDE else None


class _Axis:
    """The two cells whose centres lie either side of each site, and the second one's `share`."""

    def __init__(self, centres: Array, places: Array, circular: bool = False) -> None:
        cells = np.argsort(centres)
        centres = centres[cells].astype(float)
        gaps = np.diff(centres)
        if len(centres) < 2 or not (gaps > 0).all():
            raise InputError("A raster needs two or more distinct coordinates in each direction.")
        self._low, self._high = centres[0] - gaps[0] / 2, centres[-1] + gaps[-1] / 2
        if circular:
            places = self._low + (places - self._low) % 360
        if circular and 360 - (self._high - self._low) < gaps[0] / 2 and np.ptp(centres) < 360:
            cells = np.concatenate([cells[-1:], cells, cells[:1]])
            centres = np.concatenate([centres[-1:] - 360, centres, centres[:1] + 360])
            self._high = self._low + 360
        slack = 1e-6 * gaps.min()
        self.inside = (places >= self._low - slack) & (places <= self._high + slack)
        position = np.interp(np.nan_to_num(places), centres, np.arange(len(centres)))
        below = np.minimum(position.astype(int), len(centres) - 2)
        self.sides, self.share = (cells[below], cells[below + 1]), position - below

    @property
    def nearest(self) -> Array:
        return np.where(self.share < 0.5, *self.sides)

    def __str__(self) -> str:
        return f"{self._low:.7g} to {self._high:.7g}"


def _matched(layer: Any, dim: str, sites: pd.DataFrame) -> Array:
    """The position of each site along a dimension that is not spatial."""
    if dim not in sites.columns:
        if layer.sizes[dim] == 1:
            return np.zeros(len(sites), int)
        raise InputError(
            f"The raster {layer.name!r} also has the dimension {dim!r}. Select one value of it, "
            "or give the sites a column of that name."
        )
    positions = pd.Index(layer[dim].to_numpy()).get_indexer(pd.Index(sites[dim]))
    if (positions < 0).any():
        absent = listing(sites[dim][positions < 0].astype(str).unique(), 5)
        raise InputError(f"The raster {layer.name!r} has no {dim!r} of {absent}. Correct these.")
    return positions


def _values(layer: Any, plane: dict[str, _Axis], others: dict[str, Array], method: str) -> Array:
    import xarray

    def read(*cells: Array) -> Array:
        positions = dict(zip(plane, cells, strict=True)) | others
        values = layer.isel({x: xarray.Variable("site", at) for x, at in positions.items()}).values
        marks = [layer.attrs[x] for x in ("_FillValue", "nodata") if x in layer.attrs]
        empty = np.isin(values, marks)
        return np.where(empty, np.nan, values) if empty.any() else values

    across, up = plane.values()
    nearest = read(across.nearest, up.nearest)
    if method == "nearest":
        return nearest
    if layer.dtype.kind not in "iuf":
        raise InputError(f"The raster {layer.name!r} holds no numbers. Use method='nearest'.")
    total, weight = np.zeros((2, len(nearest)))
    for i, j in product((0, 1), repeat=2):  # empty neighbours, as at a coast, are left out
        values = read(across.sides[i], up.sides[j])
        share = abs(1 - i - across.share) * abs(1 - j - up.share) * ~np.isnan(values)
        total += share * np.nan_to_num(values)
        weight += share
    return total / np.where(np.isnan(nearest), np.nan, weight)
