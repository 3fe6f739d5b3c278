"""The observed rows, with their sites in order from coarse to fine."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.vecchia import Vecchia
from pyspatial.geometry.neighbours import coarse_to_fine, earlier_neighbours
from pyspatial.models.glg.large.field import Field, Space
from pyspatial.models.glg.observations import Columns

_PARTNERS = 4  # more add under a tenth to the correction for pairs
_PATCHES = 4
_RIDGE = 1e-3  # of one row's information: a sample may lack a level of some factor


class ManyObservations(Columns):
    """`to_sites` sums over each site's rows. `distance` is the median between sites."""

    def __init__(
        self,
        y: Array,
        xy: Array,
        point_of_row: Array,
        coefficients: Coefficients,
        space: Space,
        distance: float,
        flat: bool,
    ) -> None:
        super().__init__(y, coefficients, flat)
        used, site = np.unique(point_of_row[self.rows], return_inverse=True)
        points = space.place(xy[used])
        order, rows = coarse_to_fine(points), np.arange(len(site))
        self.space, self.points, self.site = space, points[order], np.argsort(order)[site]
        self.to_sites = sparse.csr_array((np.ones(len(site)), (self.site, rows)))
        self.median_distance, self.repeats = distance, len(site) - len(used)
        self.size = len(y)  # with the rows that have no response

    @cached_property
    def near_rows(self) -> Array:
        """Pairs: each row with its nearest earlier ones."""
        order = np.argsort(self.site, kind="stable")
        members = earlier_neighbours(self.points[self.site[order]], _PARTNERS)
        later, slot = np.nonzero(members != members[:, -1:])
        return np.column_stack([order[later], order[members[later, slot]]])

    def sample(self, size: int) -> Self:
        """About so many sites that show every scale: half spread evenly, and half in patches."""
        kept = np.arange(len(self.points)) < size // 2
        for centre in self.points[:_PATCHES]:
            squares = np.sum((self.points - centre) ** 2, axis=1)
            kept[np.argsort(squares)[: size // 2 // _PATCHES]] = True
        rows, some = kept[self.site], copy.copy(self)
        some.y, some.columns, some.points = self.y[rows], self.columns[rows], self.points[kept]
        some.site = np.cumsum(kept)[self.site[rows]] - 1
        some.to_sites = self.to_sites[kept][:, rows]
        ridge = _RIDGE / len(self.y) / (self.residual_sd**2 + 1e-300)
        some.prior = self.prior + np.diag(np.append(np.full(len(self.prior) - 1, ridge), 0))
        return some

    def field(self, count: int, exact: bool) -> Field:
        return Field(self.space, Vecchia(self.points, [], count), exact)
