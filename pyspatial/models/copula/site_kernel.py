"""A spatial copula's kernel, in the form that the nearest-neighbour routines take."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyspatial.arrays import Array
from pyspatial.geometry.coordinates import EARTH_RADIUS, to_sphere
from pyspatial.linalg.conditionals import conditionals, tabulate

_TABLE_END = 60.0  # a table holds scaled distances up to a little more, and stays level beyond


class SiteKernel:
    """`shape` is the correlation at a distance over the range: along the sphere if `arcs`."""

    def __init__(self, shape: Callable[[Array], Array], lonlat: bool, arcs: bool) -> None:
        self._shape, self._lonlat, self._arcs = shape, lonlat, arcs

    def points(self, keys: Array) -> Array:
        """In a space where the nearest sites are the nearest in a straight line."""
        return to_sphere(keys) if self._lonlat else keys

    def lengths(self, straight: Array) -> Array:
        if not self._arcs:
            return straight
        return 2 * EARTH_RADIUS * np.arcsin(np.minimum(straight / (2 * EARTH_RADIUS), 1))

    @cached_property
    def _table(self) -> Array | None:
        """One that serves every range, if there is one."""
        dies_out = self._shape(np.array([_TABLE_END]))[0] < 1e-12
        return tabulate(self._shape) if dies_out and not self._arcs else None

    def root(self, points: Array, members: Array, reach: float, nugget: Array | float) -> Array:
        """Vecchia's, of the kernel at the range `reach`, plus a `nugget`."""
        unit, table = reach, self._table
        if table is None:
            unit = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
            table = tabulate(lambda scaled: self._shape(self.lengths(scaled * unit) / reach))
        with np.errstate(all="ignore"):
            return conditionals((points - points[0]) / unit, members, table, nugget)
