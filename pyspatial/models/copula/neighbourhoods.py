"""Many sites: the scores as a nearest-neighbour field (Vecchia 1988) plus the nugget.

The nugget stays outside the approximation, where it costs no accuracy.
"""

from functools import cached_property
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.geometry.coordinates import distinct_sites
from pyspatial.geometry.neighbours import Surroundings, coarse_to_fine, earlier_neighbours
from pyspatial.linalg.rectangle_field import Field, Pattern
from pyspatial.linalg.rectangle_sites import filtered_sites
from pyspatial.models.copula.layouts import Layout
from pyspatial.models.copula.site_kernel import SiteKernel

LEAST_NUGGET = 1e-9  # keeps smooth kernels positive definite in floating point
_EARLIER_ROWS = 50  # the nearest, on which a row is conditioned in the order of the data
_FILTER_PASSES = 6  # each cuts the error in the noise of the sites some threefold
_MOST_NOISE = 1e6  # a site with more says nothing, and would round its row's variance away


def scale_and_nugget(values: Array) -> tuple[float, float]:
    """The sd of the field, and the variance of what each row adds to it."""
    nugget = float(values[1:].sum())
    return np.sqrt(max((1 - LEAST_NUGGET) * (1 - nugget), LEAST_NUGGET)), nugget


class Neighbourhoods(Layout):
    """One block, whose slots are the rows. Its `points` are the distinct sites, coarse to fine."""

    def __init__(self, kernel: SiteKernel, keys: Array, lonlat: bool, count: int) -> None:
        super().__init__(np.arange(len(keys)), np.array([0, len(keys)]))
        sites, site = distinct_sites(keys, lonlat)
        points = kernel.points(sites)
        order = coarse_to_fine(points)
        self.kernel, self.points, self.lonlat = kernel, points[order], lonlat
        self.count = max(1, min(count, len(sites) - 1))
        self.is_exact = self.count >= len(sites) - 1
        self.pattern = Pattern(earlier_neighbours(self.points, self.count), np.argsort(order)[site])

    def innovations(self, values: Array) -> Any:
        """A `Field`, which stands in for the innovations form."""
        root = self.kernel.root(self.points, self.pattern.members, values[0], LEAST_NUGGET)
        return Field(self.pattern, root, *scale_and_nugget(values))

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        return self.innovations(values).draw(rng)

    def stan_data(self) -> dict[str, Any]:
        raise NotImplementedError("HMC takes the dense form.")

    @cached_property
    def surroundings(self) -> Surroundings:
        return Surroundings(self.points)

    @cached_property
    def _earlier_rows(self) -> Array:
        return earlier_neighbours(self.points[self.pattern.node], min(_EARLIER_ROWS, self.size))

    def filtered(self, values: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The mean and variance of each score given the nearest earlier rows.

        Each interval is matched by a site given those rows alone (assumed density filtering).
        """
        (scale, nugget), members = scale_and_nugget(values), self._earlier_rows
        points, noise = self.points[self.pattern.node], 0.5 * (lower < upper)
        for _ in range(_FILTER_PASSES if noise.any() else 1):
            noise = np.minimum(noise, _MOST_NOISE)
            errors = LEAST_NUGGET + (nugget + noise) / scale**2
            root = self.kernel.root(points, members, values[0], errors)
            mean, variance, noise = filtered_sites(members, root / scale, noise, lower, upper)
        return mean, variance
