"""The observed rows, with their sites in order from coarse to fine."""

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.vecchia import Vecchia
from pyspatial.geometry.neighbours import coarse_to_fine
from pyspatial.models.glg.large.field import Field, Space
from pyspatial.models.glg.observations import Columns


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

    def field(self, count: int, exact: bool) -> Field:
        return Field(self.space, Vecchia(self.points, (), count), exact)
