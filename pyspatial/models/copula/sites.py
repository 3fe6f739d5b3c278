"""Spatial correlation between the rows of a copula regression."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyspatial.arrays import Array
from pyspatial.components.columns import name_rows
from pyspatial.components.correlations import Spatial
from pyspatial.components.parameters import PriorBook
from pyspatial.components.priors import LogNormal, Uniform
from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import distinct_sites, read_coordinates
from pyspatial.geometry.kernels import Metric, matern, power_exponential, spherical
from pyspatial.linalg.dense import cholesky
from pyspatial.linalg.kriging import Kriged, krige
from pyspatial.models.copula.dependence import MAX_DENSE, Conditional, Dependence, refuse_dense
from pyspatial.models.copula.layouts import Layout, Matrices
from pyspatial.models.copula.neighbourhoods import LEAST_NUGGET, Neighbourhoods
from pyspatial.models.copula.site_kernel import SiteKernel

MOST_ROWS = 30_000  # the draws that a fit keeps, and its sparse factors, then take gigabytes
_DRAWING_NEIGHBOURS = 40  # in a simulation, where their cost is small


class Sites(Dependence):
    kind = "spatial"

    def __init__(self, spec: Spatial, data: pd.DataFrame, book: PriorBook) -> None:
        if len(data) > MOST_ROWS:
            raise InputError(
                f"A spatial copula takes up to {MOST_ROWS:,} rows, not {len(data):,}. Use STAR "
                "with a Matern term."
            )
        if spec.kernel == "spherical":
            instead = "Nearest neighbours approximate it badly: use the exponential kernel."
            refuse_dense(len(data), "The spherical kernel", instead)
        self._spec = spec
        self.keys = read_coordinates(data, spec.x, spec.y, spec.lonlat)
        self._power = {"exponential": 1.0, "gaussian": 2.0}.get(spec.kernel, spec.power)
        self._smoothness = spec.smoothness
        if spec.smoothness == 0.5:
            self._power, self._smoothness = 1.0, None
        self.has_many_maxima = spec.kernel == "spherical"
        rough = (self._power or 2 * (self._smoothness or 0)) <= 1
        self._metric = Metric(self.keys, bool(spec.lonlat), rough)
        self.distances = self._metric.distances
        self._kernel = SiteKernel(self._shape, bool(spec.lonlat), bool(spec.lonlat) and rough)
        sites, site = distinct_sites(self.keys, spec.lonlat)
        if len(sites) < 2:
            raise InputError(
                f"Every row has the same {spec.x!r} and {spec.y!r}. Use Independent()."
            )
        self._count, shared = len(sites), np.bincount(site)[site] > 1
        self.members = (book.parameter("range", LogNormal(self._typical_log_range(sites), 1.5)),)
        if spec.nugget or (spec.nugget is None and shared.any()):
            self.members += (book.parameter("nugget", Uniform(0, 1), upper=1.0),)
        elif shared.any():
            raise InputError(
                f"Sites repeat in {name_rows(data, shared)}. Without a nugget such rows would have "
                "the same normal score. Pass nugget=True, or combine the rows."
            )

    def _typical_log_range(self, sites: Array) -> float:
        """Between the median distance, here of a sample of many sites, and that to the nearest."""
        some = sites[:: -(len(sites) // -MAX_DENSE)]
        apart = self.distances(some, some)[~np.eye(len(some), dtype=bool)]
        nearest = apart.reshape(len(some), -1).min(axis=1)
        if len(some) < len(sites):
            points = self._kernel.points(sites)
            nearest = self._kernel.lengths(KDTree(points).query(points, [2])[0])
        return math.log(np.median(nearest) * np.median(apart)) / 2

    def locate(self, new: pd.DataFrame) -> Array:
        return read_coordinates(new, self._spec.x, self._spec.y, bool(self._spec.lonlat))

    def _shape(self, scaled: Array) -> Array:
        if self._spec.kernel == "spherical":
            return spherical(scaled)
        if self._smoothness is not None:
            return matern(scaled, self._smoothness)
        return power_exponential(scaled, self._power or 1.0)

    def correlation(self, apart: Array, values: Array) -> Array:
        """Between different rows."""
        return (1 - LEAST_NUGGET) * (1 - values[1:].sum()) * self._shape(apart / values[0])

    def _distinct_distances(self, keys: Array) -> tuple[Array, Array]:
        return np.unique(self.distances(keys, keys), return_inverse=True)

    def layout(self, keys: Array) -> Layout:
        refuse_dense(len(keys) // 2, "Half of a joint draw", "Draw fewer sites at once.")
        apart, cells = self._distinct_distances(keys)
        cells = 1 + cells.reshape(len(keys), -1)
        np.fill_diagonal(cells, 0)
        block = np.arange(len(keys)), cells
        return Matrices([block], lambda values: np.append(1.0, self.correlation(apart, values)))

    def neighbourhoods(self, keys: Array, count: int) -> Neighbourhoods:
        return Neighbourhoods(self._kernel, keys, bool(self._spec.lonlat), count)

    def for_drawing(self, keys: Array) -> Layout:
        if len(keys) <= MAX_DENSE or self.has_many_maxima:
            return self.layout(keys)
        return self.neighbourhoods(keys, _DRAWING_NEIGHBOURS)

    def conditional(self, known: Array, new: Array, joint: bool) -> Conditional:
        return Kriging(self, known, new, joint)

    def describe(self) -> str:
        spec = self._spec
        unit = f", {self._metric.description}" if spec.lonlat else ""
        automatic = spec.nugget is None and len(self.members) > 1
        nugget = "; sites repeat, so a nugget is estimated" if automatic else ""
        return f"{spec.kernel} kernel over {self._count} sites{unit}{nugget}"

    def stan_data(self, keys: Array, guide: Array) -> dict[str, Any]:
        apart = self._distinct_distances(keys)[0]
        nodes = np.zeros(0)
        if self._smoothness is not None:
            longest = 1000 * max(apart[-1], guide[:, 0].max())
            last = math.log(longest**2 * (25 + 3 * self._smoothness))
            nodes = np.arange(math.log(apart[min(1, len(apart) - 1)] ** 2 / 120 or 1), last, 0.2)
        return {
            "n_distances": len(apart),
            "distance": apart,
            "is_spherical": int(self._spec.kernel == "spherical"),
            "power": self._power or 1.0,
            "smoothness": self._smoothness or 0.0,
            "n_nodes": len(nodes),
            "nodes": nodes,
        }


class Kriging(Conditional):
    """By dense algebra, whose cost is linear in the number of new sites unless they are joint."""

    def __init__(self, sites: Sites, known: Array, new: Array, joint: bool) -> None:
        if joint:
            refuse_dense(len(new), "A joint draw", "Draw fewer sites at once, or omit draws=True.")
        self._sites = sites
        self._within, self._across = sites.distances(known, known), sites.distances(known, new)
        self._among = sites.distances(new, new) if joint else np.zeros((0, 0))

    def _matrix(self, apart: Array, values: Array) -> Array:
        matrix = self._sites.correlation(apart, values)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def _kriged(self, values: Array, scores: Array) -> Kriged:
        factor = cholesky(self._matrix(self._within, values))
        return krige(factor, self._sites.correlation(self._across, values), scores)

    def moments(self, values: Array, scores: Array) -> tuple[Array, Array]:
        kriged = self._kriged(values, scores)
        return kriged.mean, kriged.variance

    def draw(self, values: Array, scores: Array, rng: np.random.Generator) -> Array:
        among = self._matrix(self._among, values)
        return self._kriged(values, scores).draw(among, rng.standard_normal(len(among)))
