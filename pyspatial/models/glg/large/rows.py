"""What a fit at many sites says of each row: its lambda, and its prediction from the others."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.result import Result
from pyspatial.linalg.dense import normal_log_density
from pyspatial.models.glg.large.data import ManyObservations
from pyspatial.models.glg.large.given import Cavities, Sites, noise_variance
from pyspatial.models.glg.large.mixture import Mixture, tilt

OWNER = "_point"  # of each draw
_PARAMETER, _WEIGHTS = "theta:", "weights"
# The posterior variance of a row's log density. Leaving the row out then moves the parameters by
# about one sd, which is as far as the points reach.
_INFLUENTIAL = 1.0


def thetas(result: Result) -> list[dict[str, float]]:
    """The parameters at each point."""
    stored = {x: values for x, values in result.internal.items() if x.startswith(_PARAMETER)}
    names = [name.removeprefix(_PARAMETER) for name in stored]
    return [dict(zip(names, row, strict=True)) for row in np.transpose([*stored.values()]).tolist()]


class Rows:
    """Arrays are by point, and then by observed row."""

    def __init__(self, data: ManyObservations, result: Result) -> None:
        self._data, self._thetas, self._weights = data, thetas(result), result.internal[_WEIGHTS]
        self._errors, self._variances = (result.internal[name] for name in Cavities._fields)
        self._nuggets = np.array([noise_variance(theta) for theta in self._thetas])
        self._tails = np.array([theta.get("tail", 0.0) for theta in self._thetas])

    @staticmethod
    def to_store(
        theta: Mapping[str, Any], weights: Array, at: dict[str, Array]
    ) -> dict[str, Array]:
        stored = {_PARAMETER + name: x * np.ones(len(weights)) for name, x in theta.items()}
        stored |= {name: at[name] for name in (*Cavities._fields, *Sites._fields) if name in at}
        return stored | {_WEIGHTS: weights}

    @cached_property
    def log_densities(self) -> Array:
        """Of each response given the others."""
        if not self._tails.any():
            return normal_log_density(self._errors, self._variances + self._nuggets[:, None])
        each = zip(self._errors, self._variances, self._nuggets, self._tails, strict=True)
        return np.array([tilt(*point).log_density for point in each])

    def pointwise(self) -> dict[str, Array]:
        logs, weights = self.log_densities, self._weights
        variance = weights @ (logs - weights @ logs) ** 2
        return {
            "mean": weights @ logs,
            "variance": variance,
            "log_mean": special.logsumexp(logs, axis=0, b=weights[:, None]),
            "log_cpo": -special.logsumexp(-logs, axis=0, b=weights[:, None]),
            "unreliable": 1 * (variance > _INFLUENTIAL),
        }

    def left_out(self) -> tuple[Array, Array]:
        """The mean and sd of each response given the others."""
        weights = special.softmax(np.log(self._weights)[:, None] - self.log_densities, axis=0)
        error, noise = np.sum(weights * self._errors, axis=0), self._nuggets * np.exp(self._tails)
        squares = self._variances + noise[:, None] + (self._errors - error) ** 2
        return self._data.y - error, np.sqrt(np.sum(weights * squares, axis=0))

    def _mixture(self, errors: Array, variances: Array, logs: Array) -> Mixture:
        return Mixture(self._weights, self._nuggets, self._tails, errors, variances, logs)

    def mixing_summary(self, levels: Array) -> Array:
        """For every row of the data: lambda's mean, sd and quantiles."""
        # A row with no response is like one about whose field nothing is known.
        vague = np.full((len(self._weights), 1), 1e30 * self._nuggets.max())
        prior = self._mixture(0 * vague, vague, normal_log_density(0 * vague, vague))
        summary = np.tile(prior.summary(levels), self._data.size)
        observed = self._mixture(self._errors, self._variances, self.log_densities)
        summary[:, self._data.rows] = observed.summary(levels)
        return summary

    @property
    def median_mixing(self) -> float:
        """That of a row with no response."""
        return float(np.exp(-self._weights @ self._tails / 2))

    def bayes_factors(self) -> Array:
        """For every row of the data."""
        factors = np.ones(self._data.size)
        observed = self._mixture(self._errors, self._variances, self.log_densities)
        factors[self._data.rows] = observed.bayes_factors()
        return factors
