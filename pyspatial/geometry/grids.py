"""Regular grids of prediction sites, and prediction tables as arrays on them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, require_choice, require_count
from pyspatial.geometry.coordinates import parallel_scale, read_coordinates, unwrap_longitudes
from pyspatial.geometry.crs import crs_of, in_crs, shapes_of, with_shapes, working_crs
from pyspatial.geometry.georeference import POINT_X, POINT_Y, Georeference
from pyspatial.geometry.rasters import is_raster, sample_raster
from pyspatial.geometry.regions import as_region

if TYPE_CHECKING:
    import xarray

_HULL_BUFFER = 0.025  # of the longer side
_MOST_ROWS = 25_000_000


def grid(
    data: pd.DataFrame,
    x: str = POINT_X,
    y: str = POINT_Y,
    size: int = 60,
    *,
    lonlat: bool | None = None,
    within: Any = None,
    **columns: Any,
) -> pd.DataFrame:
    """The centres of square cells that cover some sites, for `predict`.

    Parameters
    ----------
    data : DataFrame or GeoDataFrame
        The sites. The grid covers their slightly widened convex hull.
    x, y : str, optional
        The coordinate columns. By default, the point geometry.
    size : int
        The cells along the longer side.
    lonlat : bool, optional
        The coordinates are longitude and latitude. Longitudes then run on past 180 degrees.
    within : polygon or GeoDataFrame, optional
        The region to cover in place of the hull.
    **columns
        Further columns. A single value is held constant, a list is crossed with the sites, and an
        xarray raster is looked up at them.

    Returns
    -------
    DataFrame
        If point geometry stands for `x` and `y`, a GeoDataFrame in the same CRS.

    Examples
    --------
    >>> sites = ps.datasets.load("tehran_co")
    >>> list(ps.grid(sites, "easting", "northing", size=10, year=[2020, 2021]).columns)
    ['easting', 'northing', 'year']
    """
    require_count("size", size, minimum=2)
    if taken := {x, y} & set(columns):
        raise InputError(f"The grid sets {listing(sorted(taken))} itself. Remove that keyword.")
    rasters = {name: value for name, value in columns.items() if is_raster(value)}
    levels = {name: _levels(name, value) for name, value in columns.items() if name not in rasters}
    rows = float(size) ** 2 * np.prod([len(values) for values in levels.values()])
    if rows > _MOST_ROWS:
        raise InputError(
            f"The grid would have up to {rows:,.0f} rows; the limit is {_MOST_ROWS:,}. "
            "Lower size, or give fewer values for the other columns."
        )
    reference = Georeference.of(data, (x, y), lonlat=lonlat)
    if reference.crs is None and shapes_of(data) is None and crs_of(within):
        reference = Georeference.of(data, (x, y), working_crs(crs_of(within), lonlat), lonlat)
    (x, y), lonlat = reference.coords, bool(reference.lonlat)
    if within is None:
        region = _widened_hull(read_coordinates(reference.place(data), x, y, lonlat), lonlat)
    else:
        region = as_region(in_crs(within, reference.system), lonlat, "within=")
    sites = pd.DataFrame(_cell_centres(region, size, lonlat), columns=[x, y])
    for name, values in levels.items():
        sites = values.to_frame(name).merge(sites, how="cross")
    for name, raster in rasters.items():
        sites = sample_raster(raster.rename(name), sites, (x, y), crs=reference.system)
    sites = sites[[x, y, *columns]]
    if shapes_of(data) is None or (x != POINT_X and x in data.columns):
        return sites
    return with_shapes(sites, shapely.points(sites[[x, y]].to_numpy()), reference.system)


def _levels(name: str, value: Any) -> pd.Series:
    if not pd.api.types.is_list_like(value):
        return pd.Series([value])
    values = pd.Series(list(value) if isinstance(value, set) else value)
    if values.empty or values.duplicated().any():
        raise InputError(
            f"{name}= must be one value, or a list of distinct values to cross with the sites. "
            "Add a column that varies from site to site to the grid afterwards."
        )
    return values


def _widened_hull(xy: Array, lonlat: bool) -> shapely.Geometry:
    if not len(xy) or not np.ptp(xy, axis=0).any():
        raise InputError("A grid needs at least two distinct sites, or a polygon in within=.")
    scale = np.array([parallel_scale(xy) if lonlat else 1, 1])
    square = (unwrap_longitudes(xy) if lonlat else xy) * scale
    hull = shapely.LineString(square).convex_hull
    region = shapely.transform(
        hull.buffer(_HULL_BUFFER * np.ptp(square, axis=0).max()), lambda corners: corners / scale
    )
    if not lonlat:
        return region
    middle = (region.bounds[0] + region.bounds[2]) / 2
    shift = 360 * (int(region.bounds[0] < -360) - int(region.bounds[2] > 360))
    region = region.intersection(shapely.box(middle - 180, -90, middle + 180, 90))
    return shapely.transform(region, lambda corners: corners + np.array([shift, 0]))


def _cell_centres(region: shapely.Geometry, size: int, lonlat: bool) -> Array:
    bounds = np.reshape(region.bounds, (2, 2))
    scale = np.array([parallel_scale(bounds) if lonlat else 1, 1])
    sides = bounds[1] - bounds[0]
    steps = (sides * scale).max() / size / scale
    counts = np.maximum(np.round(sides / steps + 1e-6), 1)
    east, north = np.meshgrid(
        *(
            middle + step * (np.arange(count) - (count - 1) / 2)
            for middle, step, count in zip(bounds.mean(axis=0), steps, counts, strict=True)
        )
    )
    inside = shapely.intersects_xy(region, east, north)
    if not inside.any():
        raise InputError(f"No cell's centre lies in the region at size={size}. Raise size.")
    return np.column_stack([east[inside], north[inside]])


def lattice(xy: Array, least_filled: float) -> tuple[list[Array], list[Array]] | None:
    """Evenly spaced x and y axes, and each site's position on them; None for scattered sites."""
    axes, positions = [], []
    for values in xy.T:
        distinct, index = np.unique(values, return_inverse=True)
        gaps = np.diff(distinct)
        real = gaps[gaps > 1e-9 * gaps.sum()]
        step = np.median(real[real < 1.5 * real.min()]) if len(real) else 1.0
        position = np.concatenate([[0], np.cumsum(np.round(gaps / step))])
        if position[-1] * least_filled > len(xy):
            return None
        axis = np.linspace(distinct[0], distinct[-1], int(position[-1]) + 1)
        if np.abs(axis[position.astype(int)] - distinct).max() > 0.05 * step:
            return None
        axis[position.astype(int)] = distinct  # the user's own numbers, for selecting by value
        axes.append(axis)
        positions.append(position.astype(int)[index])
    filled = len(np.unique(positions[0] * len(axes[1]) + positions[1]))
    return (axes, positions) if filled >= least_filled * len(axes[0]) * len(axes[1]) else None


def read_surface(
    sites: pd.DataFrame, table: pd.DataFrame, x: str, y: str, time: str | None, lonlat: bool = False
) -> tuple[Array, pd.DataFrame, Array, pd.Index]:
    """The coordinates, the table in their order, each row's position in the times, and those."""
    xy = read_coordinates(sites, x, y, lonlat)
    if not len(xy):
        raise InputError("The table of sites has no rows.")
    if not table.index.equals(sites.index):
        unique = table.index.is_unique and sites.index.is_unique
        if not unique or len(table.index.symmetric_difference(sites.index)):
            raise InputError(
                f"The {len(table)} rows of predictions do not have the index of the {len(sites)} "
                "sites. Pass the table of sites that was given to predict."
            )
        table = table.loc[sites.index]
    if time is None:
        return xy, table, np.zeros(len(xy), int), pd.Index([None])
    require_choice("time column", time, [str(name) for name in sites.columns])
    when, times = pd.factorize(sites[time], sort=True)
    if (when < 0).any():
        raise InputError(
            f"The time {time!r} is missing in rows {listing(sites.index[when < 0])}. Fill it in."
        )
    return xy, table, when, pd.Index(times)


def require_one_row_each(xy: Array, when: Array, rows: pd.Index) -> None:
    """Refuse rows that would overwrite each other in an array or on a map."""
    if (repeated := pd.DataFrame(xy).assign(when=when).duplicated().to_numpy()).any():
        raise InputError(
            f"Rows {listing(rows[repeated])} repeat the site of an earlier row. Name the column "
            "that tells them apart in time=, or keep one row for each site and time."
        )


def to_xarray(
    sites: pd.DataFrame, table: pd.DataFrame, x: str, y: str, time: str | None = None
) -> "xarray.Dataset":
    """Each column of a prediction table as a (time,) y, x array, NaN where there is no site."""
    import xarray

    xy, table, when, times = read_surface(sites, table, x, y, time)
    if (found := lattice(xy, least_filled=0.01)) is None:
        raise InputError(f"{x!r} and {y!r} are not on a regular grid. Make the sites with grid().")
    (east, north), (column, row) = found
    require_one_row_each(np.column_stack([column, row]), when, sites.index)
    dimensions = (
        {y: north, x: east} if time is None else {time: times.rename(time), y: north, x: east}
    )
    arrays = {}
    for name, values in table.drop(columns=list(dimensions), errors="ignore").items():
        if not pd.api.types.is_numeric_dtype(values):
            raise InputError(f"Column {name!r} of the predictions is not numeric. Drop it.")
        array = np.full((len(times), len(north), len(east)), np.nan)
        array[when, row, column] = values.to_numpy(float, na_value=np.nan)
        arrays[name] = (list(dimensions), array[0] if time is None else array)
    return xarray.Dataset(arrays, coords=dimensions)
