"""The normalising constant Z = P(W > threshold), W ~ N(0, (1 - skewness^2) I + skewness^2 C)."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.errors import FitError
from pyspatial.linalg.orthant import log_orthant_probability
from pyspatial.models.skew.chebyshev import Axis, coefficients, tensor_basis
from pyspatial.models.skew.density import Density, Rows
from pyspatial.models.skew.propagation import Approximation, EPSites, propagate
from pyspatial.models.skew.sites import Sites
from pyspatial.progress import progress_bar

Bounds = tuple[float, float]

_TABLES_KEPT = 4


def selection_covariance(sites: Sites, range_: float, skewness: float) -> Array:
    """Of W, with the sites in coarse-to-fine order, which suits sequential sampling."""
    order = sites.coarse_to_fine
    correlation = sites.correlation(range_)[np.ix_(order, order)]
    return skewness**2 * correlation + (1 - skewness**2) * np.eye(sites.size)


def approximate_prior(
    sites: Sites, range_: float, skewness: float, threshold: float, start: EPSites | None = None
) -> Approximation:
    values = {"range": range_, "skewness": skewness, "threshold": threshold}
    found = propagate(Density(sites, Rows.none(), values), start, tolerance=2e-4)
    if not found.converged:
        raise FitError(
            f"The field's normalising constant cannot be computed at {values}. "
            "Narrow the priors of these parameters."
        )
    return found


def even_uniforms(size: int, draws: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points in (0, 1], one a column."""
    from scipy.stats import qmc

    return np.ascontiguousarray(1 - qmc.Sobol(size, seed=rng).random(draws).T)


def sampled_log_z(
    sites: Sites, range_: float, skewness: float, threshold: float, uniforms: Array
) -> float:
    """A consistent estimate, by importance sampling with one column of uniforms a draw."""
    prior = approximate_prior(sites, range_, skewness, threshold)
    order = sites.coarse_to_fine
    mean = skewness * prior.cavity_mean[order]
    variance = 1 + skewness**2 * (prior.cavity_variance[order] - 1)
    z = (mean - threshold) / np.sqrt(variance)
    mills = math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
    precision = (1 / (1 - mills * (z + mills)) - 1) / variance
    pull = mills / np.sqrt(variance)
    shift = precision * (mean + variance * pull) + pull
    covariance = selection_covariance(sites, range_, skewness)
    return log_orthant_probability(covariance, threshold, precision, shift, uniforms)


class Normaliser:
    """log Z over a box of (range, skewness^2, threshold), as an interpolant.

    Expectation propagation with its cumulant correction gives a smooth value at each node. The
    correction is off by a factor that varies slowly, which importance sampling measures on a
    coarser grid. The interpolated function is log Z over its value for independent sites.
    """

    def __init__(
        self, sites: Sites, range_: Bounds, skewness: Bounds, threshold: Bounds, progress: bool
    ) -> None:
        self.sites = sites
        squares = np.square(skewness)
        weakest = 0.0 if skewness[0] * skewness[1] < 0 else squares.min()
        # At long ranges the gates act together, so Z changes once skewness^2 reaches 1 / sites.
        self.axes = (
            Axis(*range_, 20, 0.3 * sites.spacing, 0.5 * sites.diameter),
            Axis(weakest, squares.max(), 16, 1 / sites.size, -1.2),
            Axis(*threshold, 9, 100.0, 1e9),  # nearly unstretched
        )
        coarse = [replace(axis, size=size) for axis, size in zip(self.axes, (6, 6, 4), strict=True)]
        shape = tuple(axis.size for axis in self.axes)
        self.field_means = np.zeros((*shape, sites.size))
        self.gate_precisions = np.zeros((*shape, sites.size))
        values = np.ones(shape)
        if squares.max() > 0:
            with progress_bar("Tabulating Z", values.size, progress) as advance:
                factors, start = coefficients(coarse, self._correction_factors(coarse)), None
                for index, (r, skew, cut) in _grid(self.axes):
                    prior = approximate_prior(sites, r, skew, cut, start if index[1] else None)
                    start = prior.ep_sites
                    factor = tensor_basis(coarse, (r, skew**2, cut)) @ factors
                    log_z = prior.log_integral() + factor * prior.correction()
                    values[index] = log_z / self._independent(cut)
                    self.field_means[index] = prior.mean
                    self.gate_precisions[index] = start.precision
                    advance(1)
        self.coefficients = coefficients(self.axes, values)

    def _independent(self, threshold: float) -> float:
        return self.sites.size * special.log_ndtr(-threshold)

    def _correction_factors(self, axes: list[Axis]) -> Array:
        """The true correction over the cumulant one, shrunk to 1 where both are negligible."""
        uniforms = even_uniforms(self.sites.size, 4096, np.random.default_rng(0))
        factors = np.ones([axis.size for axis in axes])
        for index, point in _grid(axes):
            prior = approximate_prior(self.sites, *point)
            correction = prior.correction()
            if abs(correction) > 0.01:
                error = sampled_log_z(self.sites, *point, uniforms) - prior.log_integral()
                factors[index] += (error - correction) * correction / (correction**2 + 0.02**2)
        return factors

    def __call__(self, values: Mapping[str, Any]) -> float:
        threshold = values.get("threshold", 0.0)
        point = (values["range"], values.get("skewness", 0.0) ** 2, threshold)
        ratio = tensor_basis(self.axes, point) @ self.coefficients
        return float(self._independent(threshold) * ratio)

    def error(self, values: Mapping[str, Any], rng: np.random.Generator) -> float:
        """Against a fresh estimate at one point."""
        point = values["range"], values["skewness"], values["threshold"]
        uniforms = even_uniforms(self.sites.size, 2048, rng)
        return self(values) - sampled_log_z(self.sites, *point, uniforms)


_recent: dict[tuple, Normaliser] = {}


def normaliser(sites: Sites, bounds: tuple[Bounds, Bounds, Bounds], progress: bool) -> Normaliser:
    """The last few tables are kept, since refits and replicates share their sites."""
    key = sites.xy.tobytes(), sites.lonlat, bounds
    table = _recent.pop(key, None) or Normaliser(sites, *bounds, progress)
    _recent[key] = table
    for old in list(_recent)[:-_TABLES_KEPT]:
        _recent.pop(old, None)
    return table


def _grid(axes: Any) -> list[tuple[tuple[int, ...], tuple[float, float, float]]]:
    """The index and the (range, skewness, threshold) of every node."""
    ranges, squares, thresholds = (axis.nodes for axis in axes)
    return [
        ((i, j, k), (float(ranges[i]), math.sqrt(squares[j]), float(thresholds[k])))
        for i, k, j in np.ndindex(len(ranges), len(thresholds), len(squares))
    ]
