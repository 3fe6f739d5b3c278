"""Site coordinates: planar, or longitude and latitude in degrees with distances in kilometres."""

import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, require_choice, require_flags, warn

EARTH_RADIUS = 6371.0088  # km, the mean radius

_LONGITUDE = {"lon", "long", "lng", "longitude", "longitud", "طول"}
_LATITUDE = {"lat", "latitude", "latitud", "عرض"}


def read_coordinates(data: pd.DataFrame, x: str, y: str, lonlat: bool | None = None) -> Array:
    """Two columns as an (n, 2) array. With `lonlat=None` they are planar, but degrees warn."""
    require_flags(lonlat=False if lonlat is None else lonlat)
    if x == y:
        raise InputError(f"Both coordinates are the column {x!r}. Name two different columns.")
    for column in (x, y):
        if column not in data.columns:
            require_choice("coordinate column", column, [str(name) for name in data.columns])
    xy = np.column_stack([_numbers(data[x], x), _numbers(data[y], y)])
    swapped = _named(x, _LATITUDE) and _named(y, _LONGITUDE)
    if lonlat:
        _require_degrees(xy, (x, y), data.index)
        if swapped:
            warn(f"{x!r} is read as longitude and {y!r} as latitude. Give longitude first.")
    elif lonlat is None and len(xy):
        named = swapped or (_named(x, _LONGITUDE) and _named(y, _LATITUDE))
        possible = (np.abs(xy[:, ::-1] if swapped else xy) <= (360, 90)).all()
        if possible and (named or placed_like_degrees(xy)):
            warn(
                f"{x!r} and {y!r} look like longitude and latitude, but are treated as planar. "
                "Pass lonlat=True, with longitude first, for great-circle kilometres, "
                "or lonlat=False to keep them planar."
            )
    return xy


def as_points(points: ArrayLike | pd.DataFrame, lonlat: bool, what: str = "points") -> Array:
    """An array or a two-column table as a checked (n, 2) array."""
    try:
        frame = pd.DataFrame(points)
    except (TypeError, ValueError):
        frame = pd.DataFrame()
    if frame.shape[1] != 2:
        raise InputError(
            f"The {what} must be an array or table with one row each and two columns, x and y; "
            f"found {frame.shape[1]} columns."
        )
    x, y = map(str, frame.columns) if isinstance(points, pd.DataFrame) else ("x", "y")
    xy = np.column_stack([_numbers(frame.iloc[:, 0], x), _numbers(frame.iloc[:, 1], y)])
    if lonlat:
        _require_degrees(xy, (x, y), frame.index)
    return xy


def _numbers(column: pd.Series, name: str) -> Array:
    if column.ndim != 1:
        raise InputError(f"Several columns are named {name!r}. Rename all but one.")
    plain = column if column.dtype.kind in "iuf" else column.astype(object)
    values = pd.to_numeric(plain, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"The coordinate {name!r} is missing or not a finite number in rows "
            f"{listing(column.index[bad])}. Correct or remove those rows."
        )
    return values


def _require_degrees(xy: Array, names: tuple[str, str], rows: pd.Index) -> None:
    for values, name, kind, limit in zip(
        xy.T, names, ("longitude", "latitude"), (360, 90), strict=True
    ):
        if (bad := np.abs(values) > limit).any():
            raise InputError(
                f"The {kind} {name!r} is outside -{limit} to {limit} in rows {listing(rows[bad])}. "
                "Give degrees, longitude first, or use lonlat=False for projected coordinates."
            )


def _named(column: str, names: set[str]) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column)).lower())
    return not names.isdisjoint(words)


def placed_like_degrees(xy: Array) -> bool:
    """Plots, grids and simulations start near the origin, or span the same range on both axes."""
    low, high = xy.min(axis=0), xy.max(axis=0)
    span = (high - low).max()
    gap = np.maximum(np.maximum(low, -high), 0).max()
    square = abs(low[0] - low[1]) + abs(high[0] - high[1]) < 0.5 * span
    return bool(gap > max(5, 0.5 * span) and not square and (2 * xy % 1).any())


def to_sphere(lonlat: ArrayLike) -> Array:
    """Longitudes and latitudes as (n, 3) positions in km from the centre of the Earth."""
    lon, lat = np.radians(np.asarray(lonlat, float)).T
    ring = np.cos(lat)
    return EARTH_RADIUS * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], axis=-1)


def from_sphere(positions: Array) -> Array:
    """The longitude and latitude of each direction in space."""
    x, y, z = positions.T
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def distances(a: ArrayLike, b: ArrayLike, lonlat: bool | None = False) -> Array:
    """The distance from each row of `a` to each row of `b`: Euclidean, or great-circle km."""
    if not lonlat:
        return cdist(np.asarray(a, float), np.asarray(b, float))
    half_chord = cdist(to_sphere(a), to_sphere(b)) / (2 * EARTH_RADIUS)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(half_chord, 1))


def distinct_sites(xy: ArrayLike, lonlat: bool | None = False) -> tuple[Array, Array]:
    """The sites, sorted, and the site of each row. Rows within 1e-6 of the extent share a site."""
    points, index = np.unique(np.asarray(xy, float), axis=0, return_inverse=True)
    index = index.ravel()
    if len(points) < 2:
        return points, index
    space = to_sphere(points) if lonlat else points
    extent = np.linalg.norm(np.ptp(space, axis=0))
    tolerance = max(1e-6 * extent, 1e-14 * np.abs(space).max())
    # Rounding first keeps the pairs few when thousands of rows nearly coincide.
    steps = np.round((space - space.min(axis=0)) / tolerance * 4)
    cells, cell = np.unique(steps, axis=0, return_inverse=True)
    i, j = KDTree(cells).query_pairs(4, output_type="ndarray").T
    close = sparse.coo_array((np.ones(len(i)), (i, j)), shape=(len(cells), len(cells)))
    group = connected_components(close, directed=False)[1][cell.ravel()]
    first = np.unique(group, return_index=True)[1]
    kept, site = np.unique(first[group], return_inverse=True)
    return points[kept], site[index]


class LocalProjection:
    """Degrees to and from km east and north of the spherical centre of some points.

    The projection is stereographic, so it keeps angles. Lengths are too long by 0.6% at 1,000 km
    from the centre and by 6% at 3,000 km.
    """

    def __init__(self, lonlat: ArrayLike) -> None:
        points = np.unique(np.asarray(lonlat, float), axis=0)
        lon, lat = from_sphere(to_sphere(points).mean(axis=0))
        self.centre: Array = np.array([lon % 360 if points[:, 0].max() > 180 else lon, lat])
        east, up = to_sphere([[lon + 90, 0], [lon, lat]]) / EARTH_RADIUS
        self._axes = np.array([east, np.cross(up, east), up])

    def forward(self, lonlat: ArrayLike) -> Array:
        """Degrees to km."""
        local = to_sphere(lonlat) @ self._axes.T
        return 2 * local[..., :2] / np.maximum(1 + local[..., 2:] / EARTH_RADIUS, 1e-15)

    def inverse(self, xy: ArrayLike) -> Array:
        """Km to degrees. Longitudes run on past 180 rather than jump."""
        plane = np.asarray(xy, float) / (2 * EARTH_RADIUS)
        height = (1 - np.sum(plane**2, axis=-1, keepdims=True)) / 2
        lonlat = self.unwrap(from_sphere(np.concatenate([plane, height], axis=-1) @ self._axes))
        lonlat[..., 0] = np.fmod(lonlat[..., 0], 360)
        return lonlat

    def unwrap(self, lonlat: ArrayLike) -> Array:
        """The same places, with longitudes within 180 degrees of the centre's."""
        points = np.array(lonlat, float)
        points[..., 0] -= 360 * np.round((points[..., 0] - self.centre[0]) / 360)
        return points


def unwrap_longitudes(lonlat: Array, around: Array | None = None) -> Array:
    """The same places, cut at the widest gap in the longitudes of `around` (or their own).

    Places on both sides of 180 degrees then lie side by side, as 179 and 181.
    """
    given = (lonlat if around is None else around)[:, 0]
    west, east = given.min(), given.max()
    circle = np.unique(given % 360)
    gaps = np.diff(circle, append=circle[0] + 360)
    if east - west > 360 - gaps.max() + 20:  # places all round the globe stay as they are
        west = circle[(gaps.argmax() + 1) % len(circle)]
        east = west + 360 - gaps.max()
    middle = (west + east) / 2 - (360 if east > 360 else 0)
    places = np.array(lonlat, float)
    places[:, 0] -= 360 * np.round((places[:, 0] - middle) / 360)
    return places


def parallel_scale(lonlat: Array) -> float:
    """The length of a degree of longitude over one of latitude, midway up some places."""
    middle = (lonlat[:, 1].min() + lonlat[:, 1].max()) / 2
    return max(float(np.cos(np.radians(middle))), 0.05)
