"""The likelihood of a spatial copula by nearest neighbours."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.rectangle_field import FieldRectangle, Given, Start, independent_sites
from pyspatial.linalg.rectangle_interval import log_masses
from pyspatial.models.copula.likelihood import CLOSELY, Likelihood
from pyspatial.models.copula.neighbourhoods import Neighbourhoods

_SWEEPS = {"intervals": 5, "nugget": 0.5, "neither": 0.1}  # the cost of an evaluation that has them


class SparseLikelihood(Likelihood):
    """Expectation propagation starts from the sites of the last evaluation, on which its last
    digits therefore depend. So each piece of work takes a likelihood of its own.
    """

    layout: Neighbourhoods
    start: Start | None = None

    def _rectangle(self, values: Array, lower: Array, upper: Array, tolerance: float) -> Any:
        field = self.layout.innovations(values)
        rectangle = FieldRectangle(field, lower, upper, self.start, tolerance <= CLOSELY)
        self.start = rectangle.start
        return rectangle

    def work(self, u: Array) -> float:
        """Of one evaluation, in sweeps times sites times the squared count of neighbours."""
        point, sweeps = self.at(u), _SWEEPS["intervals"]
        if point is not None and point.rectangle.all_points:
            sweeps = _SWEEPS["nugget" if point.rectangle.factors else "neither"]
        return sweeps * len(self.layout.points) * self.layout.count**2

    def rough(self, theta: Array) -> Callable[[Array], float]:
        sites = independent_sites(*self.bounds(theta))
        return lambda values: Given(self.layout.innovations(values), *sites).log_density()

    def _one_step_terms(self, thetas: Array) -> Iterator[Array | None]:
        for theta, sides in zip(thetas, self._sides(thetas), strict=True):
            if sides is None:
                yield None
                continue
            lower, upper, own = sides
            moments = self.layout.filtered(theta[self.space.correlation], lower, upper)
            yield own + log_masses(lower, upper, *moments)

    def conditional_tails(self, theta: Array) -> Array:
        """Log probabilities below, above and within each row's interval, given earlier rows."""
        (lower, upper), far = self.bounds(theta), np.full(self.layout.size, np.inf)
        moments = self.layout.filtered(theta[self.space.correlation], lower, upper)
        pieces = (-far, lower), (upper, far), (lower, upper)
        return np.array([np.where(a < b, log_masses(a, b, *moments), -np.inf) for a, b in pieces])
