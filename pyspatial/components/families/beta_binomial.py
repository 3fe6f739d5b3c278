"""Successes whose probability varies from row to row."""

import math
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import Generator, Own
from pyspatial.components.families.counts import Successes
from pyspatial.components.families.links import Derivatives
from pyspatial.components.parameters import Role
from pyspatial.components.priors import LogNormal
from pyspatial.linalg.compilation import kernel
from pyspatial.linalg.polygamma import trigamma_and_slope

_SMALLEST_SHAPE = 1e-100


@kernel
def _log_masses_above(y: Array, trials: Array, a: Array, b: Array) -> Array:
    """log P(Y > y) - log P(Y = y). The masses may rise again at the end, so all are summed."""
    logs = np.empty(len(y))
    for i in range(len(y)):
        n, mass, total, log_unit = trials[i], 1.0, 0.0, 0.0
        for k in range(int(y[i]), int(n)):
            mass *= (n - k) * (a[i] + k) / ((k + 1) * (b[i] + (n - k - 1)))
            total += mass
            if total > 1e100:
                mass, total, log_unit = mass / total, 1.0, log_unit + math.log(total)
        logs[i] = log_unit + math.log(total) if total > 0 else -np.inf
    return logs


class BetaBinomial(Successes):
    """The probability is beta with shapes p precision and (1 - p) precision."""

    name, stan_code = "beta_binomial", 11
    parameters = (Own("precision", Role.PRECISION, lambda scale: LogNormal(3.0, 2.5)),)
    noise_power = -0.5  # between that of few trials, 0, and of many, -1
    censors = False
    precision: Any

    def matching(self, variance: float) -> float:
        return 1 + 4 / variance

    def _shapes(self, eta: Any) -> Array:
        p, q = self.link.probabilities(eta)
        return np.maximum([self.precision * p, self.precision * q], _SMALLEST_SHAPE)

    def variance(self, eta: Any) -> Array:
        p, q = self.link.probabilities(eta)
        return self.trials * p * q * (self.precision + self.trials) / (self.precision + 1)

    def log_density(self, y: Any, eta: Any) -> Array:
        (a, b), gammaln = self._shapes(eta), special.gammaln
        constant = (
            self.log_ways(y) + gammaln(self.precision) - gammaln(self.precision + self.trials)
        )
        return constant + gammaln(a + y) - gammaln(a) + gammaln(b + (self.trials - y)) - gammaln(b)

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        def of_rising(shape: Array, count: Any) -> list[Array]:
            ends = [(special.digamma(x), *trigamma_and_slope(x)) for x in (shape + count, shape)]
            return [after - before for after, before in zip(*ends, strict=True)]

        a, b = self._shapes(eta)
        (a1, a2, a3), (b1, b2, b3) = of_rising(a, y), of_rising(b, self.trials - y)
        return self.link.through_mean(eta, a, (a1 - b1, a2 + b2, a3 - b3))

    def cdf(self, y: Any, eta: Any) -> Array:
        return np.where(y < 0, 0.0, super().cdf(np.clip(np.floor(y), 0, self.trials), eta))

    def sample(self, rng: Generator, eta: Any) -> Array:
        chance = rng.beta(*self._shapes(eta))
        return rng.binomial(np.asarray(self.trials, np.int64), chance).astype(float)

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        shape, _, (y, trials, a, b) = self.flattened(y, self.trials, *self._shapes(eta))
        above, below = (
            _log_masses_above(y, trials, a, b),
            _log_masses_above(trials - y, trials, b, a),
        )
        return log_density + np.minimum(above, below).reshape(shape), (above < below).reshape(shape)
