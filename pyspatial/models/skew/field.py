"""The field itself: exact draws at its sites, and its extension to new ones."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.prediction import Noise
from pyspatial.errors import FitError
from pyspatial.geometry.coordinates import distances
from pyspatial.geometry.kernels import power_exponential
from pyspatial.linalg.dense import cholesky
from pyspatial.linalg.kriging import krige
from pyspatial.linalg.orthant import sample_orthant
from pyspatial.models.skew.normaliser import selection_covariance
from pyspatial.models.skew.sites import Sites

_PATIENCE = 100_000
_RANGE_STEP = 0.2  # of the log range; cubic interpolation is then good to about 1e-5


def simulate_field(
    sites: Sites,
    range_: float,
    skewness: float,
    threshold: float,
    rng: np.random.Generator,
    draws: int = 1,
) -> Array:
    """Exact draws of the standardised field e, one a row.

    It is a Gaussian field given W = skewness e + noise > threshold. So W is drawn from its
    truncated distribution, and a free draw of (e, W) is moved to that W by kriging.
    """
    correlation = sites.correlation(range_)
    field = rng.standard_normal((draws, sites.size)) @ cholesky(correlation).T
    if skewness == 0:
        return field
    covariance, order = selection_covariance(sites, range_, skewness), sites.coarse_to_fine
    selected = sample_orthant(covariance, threshold, rng, draws, _PATIENCE)
    if selected is None:
        raise FitError(
            f"An exact draw of {sites.size} sites at range {range_:.3g} and skewness "
            f"{skewness:.3g} would take over {_PATIENCE:,} tries. Use fewer sites, a longer "
            "range or a weaker skewness."
        )
    free = skewness * field[:, order] + math.sqrt(1 - skewness**2) * rng.normal(size=field.shape)
    weights = np.linalg.solve(covariance, (selected - free).T).T
    return field + skewness * weights @ correlation[order]


def _range_grid(ranges: Array) -> Iterator[tuple[float, Array, Array]]:
    """Each range of a grid, the draws that it serves, and their weights in a cubic interpolant."""
    place = np.log(ranges / ranges.min()) / _RANGE_STEP
    for node in range(-1, int(place.max()) + 3):
        gap = np.abs(place - node)
        weight = (1 - gap) * (2 - gap) * np.where(gap < 1, (1 + gap) / 2, (3 - gap) / 6)
        if len(served := np.flatnonzero((gap < 2) & (weight != 0))):
            yield ranges.min() * math.exp(node * _RANGE_STEP), served, weight[served]


def gated_normal(
    mean: Array, variance: Array, skewness: Array, threshold: Array, first: Array, second: Array
) -> Array:
    """Two standard normals turned into a draw from N(mean, variance) times a site's gate."""
    spread = np.sqrt(1 + skewness**2 * (variance - 1))
    log_mass = special.log_ndtr((skewness * mean - threshold) / spread)
    selector = -special.ndtri_exp(log_mass + special.log_ndtr(-first))
    rest = np.sqrt(variance * (1 - skewness**2))
    return mean + (skewness * variance * selector + rest * second) / spread


def extend_field(
    sites: Sites, field: Array, values: Mapping[str, Array], xy: Array, noise: Noise
) -> Array:
    """Draws of e at the points `xy`, each given the field at the sites and its own gate.

    `field` has a row for each draw, and `values` an entry. Joint draws are tied together by the
    correlation of the kriging errors, at the grid's nearest range.
    """
    apart = distances(sites.xy, xy, sites.lonlat)
    extended = field[:, apart.argmin(axis=0)]
    away = apart.min(axis=0) > 1.5e-6 * sites.diameter
    if not away.any():
        return extended
    points, point = np.unique(xy[away], axis=0, return_inverse=True)
    apart, shape = distances(sites.xy, points, sites.lonlat), (len(field), len(points))
    mean, variance = np.zeros(shape), np.zeros(shape)
    normals = np.array([noise.normal(key, *shape) for key in ("gate", "field")])
    among = distances(points, points, sites.lonlat) if noise.joint else None
    untied = np.ones(len(field), bool)
    for range_, served, weight in _range_grid(values["range"]):
        factor = cholesky(sites.correlation(range_))
        kriged = krige(factor, power_exponential(apart / range_), field[served])
        mean[served] += weight[:, None] * kriged.mean
        variance[served] += np.outer(weight, kriged.variance)
        if among is not None and len(near := served[(weight > 0.5) & untied[served]]):
            tie = kriged.root(power_exponential(among / range_), ridge=1e-11)
            normals[:, near] = normals[:, near] @ (tie.T / np.linalg.norm(tie, axis=1))
            untied[near] = False
    variance = np.maximum(variance, 0)
    if "skewness" in values:
        gate = values["skewness"][:, None], values["threshold"][:, None]
        drawn = gated_normal(mean, variance, *gate, *normals)
    else:
        drawn = mean + np.sqrt(variance) * normals[1]
    extended[:, away] = drawn[:, point.ravel()]
    return extended
