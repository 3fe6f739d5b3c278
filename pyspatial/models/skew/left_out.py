"""Leave-one-out predictions without refitting.

Each row has a field value of its own, so reweighting draws of the field is unreliable. Instead the
field is integrated out: at given parameters, a row's cavity is its predictor given the other rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.errors import FitError
from pyspatial.models.skew.propagation import NODES, WEIGHTS
from pyspatial.models.skew.target import Target
from pyspatial.results.importance import smooth_weights

_PARAMETER_DRAWS = 200


@dataclass(frozen=True)
class LeftOut:
    """For each observed row. `linear` is the linear predictor, offset included."""

    mean: Array
    sd: Array
    linear: Array
    linear_sd: Array
    log_density: Array
    pareto_k: Array


def _at(target: Target, values: Mapping[str, float]) -> Array:
    """The mean and variance of the response, those of its predictor, and the log density."""
    found, rows, n = target.approximate(values, tolerance=5e-3), target.rows, target.sites.size
    if found is None:
        raise FitError(f"The field cannot be approximated at {values}. Use folds= instead.")
    linear, spread = rows.offset + found.cavity_mean[n:], found.cavity_variance[n:]
    arguments = linear + np.sqrt(spread) * NODES[:, None], found.density.aux, rows.trials
    means = rows.family.mean(*arguments)
    mean = WEIGHTS @ means
    variance = WEIGHTS @ (rows.family.variance(*arguments) + (means - mean) ** 2)
    return np.array([mean, variance, linear, spread, found.tilted[0, n:]])


def left_out(target: Target, draws: Mapping[str, Array]) -> LeftOut:
    """`draws` are those of the scalar parameters; a few are used, reweighted for each row."""
    size = len(draws["range"])
    varies = any(np.ptp(values) > 0 for values in draws.values())
    chosen = np.unique(np.linspace(0, size - 1, _PARAMETER_DRAWS if varies else 1).astype(int))
    found = np.stack([_at(target, {x: draws[x][i] for x in draws}) for i in chosen], axis=-1)
    log_weights, pareto_k = smooth_weights(-found[4])
    weights = np.exp(log_weights)

    def mixed(means: Array, variances: Array) -> tuple[Array, Array]:
        mean = (weights * means).sum(axis=1)
        return mean, np.sqrt((weights * (variances + (means - mean[:, None]) ** 2)).sum(axis=1))

    log_density = special.logsumexp(found[4] + log_weights, axis=1)
    pareto_k = pareto_k if varies else np.zeros(len(pareto_k))
    return LeftOut(*mixed(*found[:2]), *mixed(*found[2:4]), log_density, pareto_k)
