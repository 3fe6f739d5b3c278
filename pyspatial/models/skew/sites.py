"""The distinct sites of a field, and its exponential correlation over them."""

from functools import cached_property

import numpy as np

from pyspatial.arrays import Array
from pyspatial.geometry.coordinates import distances
from pyspatial.geometry.kernels import power_exponential
from pyspatial.linalg.dense import cholesky, invert_triangle, log_diagonal


class Sites:
    """Two or more distinct points."""

    def __init__(self, xy: Array, lonlat: bool | None = False) -> None:
        self.xy, self.lonlat, self.size = xy, lonlat, len(xy)
        self.distances = distances(xy, xy, lonlat)
        self.diameter = float(self.distances.max())
        self.spacing = float(np.median(np.partition(self.distances, 1, axis=1)[:, 1]))
        self.median_distance = float(np.median(self.distances[np.triu_indices(self.size, 1)]))
        self._last: tuple[float, Array, float] | None = None

    @property
    def range_limits(self) -> tuple[float, float]:
        """Below the first the field is white noise; above the second it is a random constant."""
        return self.spacing / 10, 20 * self.diameter

    def correlation(self, range_: float) -> Array:
        return power_exponential(self.distances / range_)

    def precision(self, range_: float) -> tuple[Array, float]:
        """The inverse of the correlation matrix, and half its log determinant."""
        last = self._last
        if last is None or last[0] != range_:
            inverse = invert_triangle(cholesky(self.correlation(range_)))
            last = self._last = range_, inverse.T @ inverse, log_diagonal(inverse)
        return last[1:]

    @cached_property
    def coarse_to_fine(self) -> Array:
        """An order in which each site is the farthest from those before it."""
        order = [int(self.distances.sum(axis=0).argmin())]
        gap = self.distances[order[0]]
        for _ in range(self.size - 1):
            order.append(int(gap.argmax()))
            gap = np.minimum(gap, self.distances[order[-1]])
        return np.array(order)
