"""The gamma margin whose mean is 1 / eta. Only a copula has it, since eta must stay positive."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.families.base import BetaTail, Family, Generator
from pyspatial.components.families.links import Derivatives
from pyspatial.components.families.positive import Gamma


@np.errstate(all="ignore")
def _log_mean(eta: Any) -> Array:
    return -np.log(eta)


class ReciprocalGamma(Gamma):
    links = ("inverse",)

    def __init__(self) -> None:
        Family.__init__(self)

    def rough_predictor(self, y: Array) -> Array:
        """A constant, since a regression of 1 / y could start the search at a negative mean."""
        return np.full(len(y), 1 / y.mean())

    def typical_predictor(self, y: Array, size: float) -> tuple[float, float]:
        """The small responses say how large eta may be."""
        return float(1 / y.mean()), float(1 / np.quantile(y, 0.1))

    def variance(self, eta: Any) -> Array:
        return super().variance(_log_mean(eta))

    def log_density(self, y: Any, eta: Any) -> Array:
        return super().log_density(y, _log_mean(eta))

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        return self.shape * (1 / eta - y), -self.shape / eta**2, 2 * self.shape / eta**3

    def cdf(self, y: Any, eta: Any) -> Array:
        return super().cdf(y, _log_mean(eta))

    def sample(self, rng: Generator, eta: Any) -> Array:
        return super().sample(rng, _log_mean(eta))

    def quantile(self, score: Any, eta: Any) -> Array:
        return super().quantile(score, _log_mean(eta))

    def beta_tail(self, y: Any, eta: Any) -> BetaTail:
        return super().beta_tail(y, _log_mean(eta))
