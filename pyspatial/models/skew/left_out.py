"""Leave-one-out predictions without refitting.

Each row has a field value of its own, so reweighting draws of the field is unreliable. Instead the
field is integrated out: at given parameters, a row's cavity is its predictor given the other rows.
The EP site of its gate was fitted with the row's help, so the true gate replaces it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.importance import Reweighted
from pyspatial.errors import FitError
from pyspatial.models.skew.propagation import Approximation, row_cumulants
from pyspatial.models.skew.target import Target

_PARAMETER_DRAWS = 200
_GRID = np.linspace(-8, 8, 97)[:, None]


@dataclass(frozen=True)
class LeftOut:
    """For each observed row. `linear` is the linear predictor, offset included."""

    mean: Array
    sd: Array
    linear: Array
    linear_sd: Array
    log_density: Array
    pareto_k: Array


def _pair_cavities(found: Approximation) -> tuple[Array, Array]:
    """The mean and covariance of each row's (e, predictor), without the EP sites for the two."""
    rows, n, root = found.density.rows, found.density.size, found.root
    factors = np.array([rows.site, n + np.arange(len(rows.y))])
    mean, (of_field, of_row) = found.marginal_mean[factors], found.marginal_variance[factors]
    with_z = np.einsum("ij,ij->i", (root[:, :n].T @ root[:, n:])[rows.site], rows.design)
    cross = found.density.field_sd * of_field + with_z
    covariance = np.array([[of_field, cross], [cross, of_row]])
    for k, factor in enumerate(factors):
        precision, shift = found.ep_sites.precision[factor], found.ep_sites.shift[factor]
        gain = covariance[k] / np.maximum(1 - precision * covariance[k, k], 1e-14)
        mean = mean + gain * (precision * mean[k] - shift)
        covariance = covariance + precision * gain[:, None] * covariance[k]
    return mean, covariance


def _at(target: Target, values: Mapping[str, float]) -> Array:
    """The mean and variance of the response, those of its predictor, and the log density."""
    found, rows = target.approximate(values, tolerance=5e-3), target.rows
    if found is None:
        raise FitError(f"The field cannot be approximated at {values}.")
    density = found.density
    (field, centre), ((of_field, cross), (_, spread)) = _pair_cavities(found)

    def log_gate(mean: Array, variance: Array | float) -> Array:
        """Its expectation when the predictor has this mean and variance."""
        gain = cross / spread
        unknown = of_field - gain * cross + gain**2 * variance
        margin = density.slope * (field + gain * (mean - centre)) - density.cut
        return special.log_ndtr(margin / np.sqrt(1 + density.slope**2 * unknown))

    def moments(values: Array, variances: Array | float) -> tuple[Array, Array]:
        mean = np.sum(weights * values, axis=0)
        return mean, np.sum(weights * (variances + (values - mean) ** 2), axis=0)

    points = centre + np.sqrt(spread) * _GRID
    weights = special.softmax(log_gate(points, 0.0) - _GRID**2 / 2, axis=0)
    eta = rows.offset + points
    response = moments(density.family.mean(eta), density.family.variance(eta))
    with np.errstate(over="ignore"):
        seen = row_cumulants(density, centre, spread, found.marginal_mean[density.size :])
    log_density = seen[0] + log_gate(seen[1], seen[2]) - log_gate(centre, spread)
    return np.array([*response, *moments(eta, 0.0), log_density])


def left_out(target: Target, draws: Mapping[str, Array]) -> LeftOut:
    """`draws` are those of the scalar parameters; a few are used, reweighted for each row."""
    size = len(draws["range"])
    varies = any(np.ptp(values) > 0 for values in draws.values())
    count = min(_PARAMETER_DRAWS, size) if varies else 1
    order = np.lexsort([draws["field_sd"], draws.get("skewness", draws["range"])])  # to stratify
    chosen = order[((np.arange(count) + 0.5) * size / count).astype(int)]
    found = np.stack([_at(target, {x: draws[x][i] for x in draws}) for i in chosen], axis=-1)
    without = Reweighted(found[4])
    pareto_k = without.pareto_k if varies else np.zeros(found.shape[1])
    moments = *without.moments(*found[:2]), *without.moments(*found[2:4])
    return LeftOut(*moments, without.log_density, pareto_k)
