"""What a GLG model does in its own way at many sites."""

from functools import cache, partial

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Result
from pyspatial.geometry.neighbours import coarse_to_fine, earlier_neighbours
from pyspatial.linalg import roots
from pyspatial.models.glg.large.data import ManyObservations
from pyspatial.models.glg.large.field import Space
from pyspatial.models.glg.large.given import Given, NormalNoise, Prior, Sites
from pyspatial.models.glg.large.kriging import ManyKriging
from pyspatial.models.glg.large.neighbours import COUNT, EXACT, settle
from pyspatial.models.glg.large.rows import OWNER, Rows, thetas
from pyspatial.models.glg.likelihood import Theta
from pyspatial.models.glg.ml import Search, maximum_likelihood, require_residuals
from pyspatial.models.glg.priors import CovarianceParameters

_FEW_NEIGHBOURS, _SIMULATION_NEIGHBOURS = 10, 40


def is_of_many_sites(result: Result) -> bool:
    return COUNT in result.internal


def many_sites_maximum(
    data: ManyObservations,
    parameters: CovarianceParameters,
    coefficients: Coefficients,
    neighbours: int | None,
) -> Result:
    """`data` has a flat prior. The search starts from the posterior mode, where the neighbours are
    checked.
    """
    require_residuals(data)
    with np.errstate(all="ignore"):
        settled = settle(data, parameters, neighbours)
    field = settled.marginal.field

    def likelihood(theta: Theta) -> NormalNoise:
        return NormalNoise(Prior(data, field, theta), closely=True)

    gaps = np.linalg.norm(data.points[field.members[1:, 0]] - data.points[1:], axis=1)
    extent, start = np.linalg.norm(np.ptp(data.points, axis=0)), settled.modes[0].point
    search = Search(
        likelihood, gaps.min(), float(extent), data.repeats > 0, parameters.values(start)
    )
    result = maximum_likelihood(data, parameters, coefficients, search)
    settled.report(result)
    theta = parameters.fixed | result.estimates.loc[parameters.free_names, "estimate"].to_dict()  # type: ignore[union-attr]
    cavities = {name: x[None] for name, x in likelihood(theta).cavities._asdict().items()}
    result.internal |= Rows.to_store(theta, np.ones(1), cavities)
    return result


class ManySites:
    """Reads results. It keeps the neighbours and the pattern of the factor that they need."""

    def __init__(self, data: ManyObservations) -> None:
        self.data, self._field = data, cache(data.field)

    def rough_likelihood(self, theta: Theta) -> NormalNoise:
        return NormalNoise(Prior(self.data, self._field(_FEW_NEIGHBOURS, False), theta))

    def _given(self, result: Result, point: int) -> Given:
        stored = result.internal
        prior = Prior(
            self.data, self._field(int(stored[COUNT]), bool(stored[EXACT])), thetas(result)[point]
        )
        if "tail" not in prior.theta:
            return NormalNoise(prior)
        return Given(prior, Sites(*(stored[name][point] for name in Sites._fields)))

    def krige(self, result: Result, xy: Array, design: Array, noise: Noise) -> Prediction:
        field = self._field(int(result.internal[COUNT]), bool(result.internal[EXACT]))
        kriging = ManyKriging(field, xy, design, noise.joint)
        if result.method == "ml":
            return kriging.universal(self._given(result, 0), noise)
        owner, coefficients = result.flat(OWNER).astype(int), result.flat("coefficients")
        return kriging.from_draws(partial(self._given, result), owner, coefficients, noise)

    def log_likelihood(self, result: Result) -> Array:
        logs = Rows(self.data, result).log_densities
        return logs if result.method == "ml" else logs[result.flat(OWNER).astype(int)]


class FieldSimulator:
    """Draws a field of unit variance at distinct sites."""

    def __init__(self, space: Space, xy: Array) -> None:
        points = space.place(xy)
        order = coarse_to_fine(points)
        self._space, self._points, self._rank = space, points[order], np.argsort(order)
        self._members = earlier_neighbours(self._points, min(_SIMULATION_NEIGHBOURS, len(xy) - 1))

    def __call__(self, theta: Theta, normals: Array) -> Array:
        root = self._space.root(self._points, self._members, theta)
        return roots.solved(self._members, root, normals)[self._rank]
