"""What a GLG model does in its own way at many sites."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Result
from pyspatial.geometry.neighbours import coarse_to_fine, earlier_neighbours
from pyspatial.linalg import roots
from pyspatial.models.glg.large.data import ManyObservations
from pyspatial.models.glg.large.field import Field, Space
from pyspatial.models.glg.large.given import Given, NormalNoise, Prior, Sites
from pyspatial.models.glg.large.kriging import ManyKriging
from pyspatial.models.glg.large.neighbours import COUNT, EXACT, settle
from pyspatial.models.glg.large.rows import OWNER, Rows, thetas
from pyspatial.models.glg.likelihood import Theta
from pyspatial.models.glg.ml import Search, maximum_likelihood, require_residuals
from pyspatial.models.glg.priors import CovarianceParameters

_FEW_NEIGHBOURS, _SIMULATION_NEIGHBOURS = 10, 40
_KEPT_VALUES = 1e8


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
    field = settled.field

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
        self._kept: tuple[Array | None, dict[int, Given]] = None, {}

    def rough_likelihood(self, theta: Theta) -> NormalNoise:
        return NormalNoise(Prior(self.data, self._field(_FEW_NEIGHBOURS, False), theta))

    def _field_of(self, result: Result) -> Field:
        return self._field(int(result.internal[COUNT]), bool(result.internal[EXACT]))

    def _given(self, result: Result, point: int) -> Given:
        prior = Prior(self.data, self._field_of(result), thetas(result)[point])
        if "tail" not in prior.theta:
            return NormalNoise(prior)
        return Given(prior, Sites(*(result.internal[name][point] for name in Sites._fields)))

    def _at_points(self, result: Result) -> Callable[[int], Given]:
        """The latest result's factors are kept, as far as they fit."""
        errors, field = result.internal["errors"], self._field_of(result)
        if self._kept[0] is not errors:
            self._kept = errors, {}
        kept = self._kept[1]

        def at(point: int) -> Given:
            given = kept.get(point) or self._given(result, point)
            if point * field.values_in_a_factor < _KEPT_VALUES:
                kept[point] = given
            return given

        return at

    def krige(self, result: Result, xy: Array, design: Array, noise: Noise) -> Prediction:
        kriging = ManyKriging(self._field_of(result), xy, design, noise.joint)
        if result.method == "ml":
            return kriging.universal(self._at_points(result)(0), noise)
        owner, coefficients = result.flat(OWNER).astype(int), result.flat("coefficients")
        return kriging.from_draws(self._at_points(result), owner, coefficients, noise)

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
