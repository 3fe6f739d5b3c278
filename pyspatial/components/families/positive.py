"""Families of positive continuous responses: amounts, durations and proportions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import PROBABILITY_LINKS, BetaTail, Family, Generator, Own
from pyspatial.components.families.fractions import UNBOUNDED
from pyspatial.components.families.links import Derivatives
from pyspatial.components.parameters import Role
from pyspatial.components.priors import PC, LogNormal
from pyspatial.errors import InputError
from pyspatial.linalg.polygamma import log_gamma, trigamma_and_slope

_SMALLEST, _BELOW_ONE = 1e-300, 1 - 2**-53  # values that rounding must not take to a bound
_TINY_LOG_HAZARD = -36  # below it, 1 - exp(-hazard) is the hazard to within rounding


def _by_nearer_tail(lower: Callable, upper: Callable, score: Array, *shapes: Any) -> Array:
    """A quantile, from the inverses of the two tail probabilities."""
    score, *arrays = np.broadcast_arrays(score, *shapes)
    values = np.empty(score.shape)
    for inverse, own in ((upper, score > 0), (lower, ~(score > 0))):
        values[own] = inverse(*(x[own] for x in arrays), special.ndtr(-np.abs(score[own])))
    return values


class Beta(Family):
    """Shapes mu precision and (1 - mu) precision."""

    name, stan_code = "beta", 5
    links = PROBABILITY_LINKS
    support = "numbers strictly between 0 and 1"
    parameters = (Own("precision", Role.PRECISION, lambda scale: LogNormal(3.0, 2.5)),)
    noise_power = -1
    precision: Any

    def matching(self, variance: float) -> float:
        return 1 + 4 / variance

    def in_support(self, y: Array) -> Array:
        return (y > 0) & (y < 1)

    def _shapes(self, eta: Any) -> tuple[Array, Array]:
        p, q = self.link.probabilities(eta)
        return self.precision * p, self.precision * q

    def variance(self, eta: Any) -> Array:
        a, b = self._shapes(eta)
        return a * b / (self.precision**2 * (self.precision + 1))

    def log_density(self, y: Any, eta: Any) -> Array:
        a, b = self._shapes(eta)
        log_beta = log_gamma(a) + log_gamma(b) - special.gammaln(self.precision)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - log_beta

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        a, b = self._shapes(eta)
        f1 = special.logit(y) - special.digamma(a) + special.digamma(b)
        of_a, of_b = trigamma_and_slope(a), trigamma_and_slope(b)
        f2, f3 = -of_a[0] - of_b[0], of_b[1] - of_a[1]
        return self.link.through_mean(eta, a, (f1, f2, f3))

    def cdf(self, y: Any, eta: Any) -> Array:
        return special.betainc(*self._shapes(eta), np.clip(y, 0, 1))

    def sample(self, rng: Generator, eta: Any) -> Array:
        return np.clip(rng.beta(*np.maximum(self._shapes(eta), _SMALLEST)), _SMALLEST, _BELOW_ONE)

    def quantile(self, score: Any, eta: Any) -> Array:
        shapes = np.maximum(self._shapes(eta), _SMALLEST)
        values = _by_nearer_tail(special.betaincinv, special.betainccinv, score, *shapes)
        return np.clip(values, _SMALLEST, _BELOW_ONE)

    def beta_tail(self, y: Any, eta: Any) -> BetaTail:
        a, b = self._shapes(eta)
        return BetaTail(y * (self.precision + 2) > a + 1, a, b, y, 1 - y, y * (1 - y))


class Gamma(Family):
    """Mean exp(eta), coefficient of variation 1 / sqrt(shape)."""

    name, stan_code = "gamma", 6
    parameters = (Own("shape", Role.PRECISION, lambda scale: LogNormal(1.0, 2.0)),)
    noise_power = -1
    shape: Any

    def __init__(self, link: str | None = None) -> None:
        if link == "inverse":
            raise InputError(
                "The inverse link needs a positive linear predictor, and one with latent Gaussian "
                "terms can be negative. Use the log link, or CopulaRegression with family='gamma'."
            )
        super().__init__(link)

    def matching(self, variance: float) -> float:
        return 1 / variance + 0.5

    def variance(self, eta: Any) -> Array:
        return np.exp(2 * eta) / self.shape

    def log_density(self, y: Any, eta: Any) -> Array:
        log_ratio = np.log(y * self.shape) - eta
        return self.shape * log_ratio - np.exp(log_ratio) - np.log(y) - special.gammaln(self.shape)

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        ratio = self.shape * y * np.exp(-eta)
        return ratio - self.shape, -ratio, ratio

    def cdf(self, y: Any, eta: Any) -> Array:
        return special.gammainc(self.shape, self.shape * np.maximum(y, 0) * np.exp(-eta))

    def sample(self, rng: Generator, eta: Any) -> Array:
        return np.maximum(rng.gamma(self.shape, np.exp(eta) / self.shape), _SMALLEST)

    def quantile(self, score: Any, eta: Any) -> Array:
        values = _by_nearer_tail(special.gammaincinv, special.gammainccinv, score, self.shape)
        return np.maximum(values * (np.exp(eta) / self.shape), _SMALLEST)

    def beta_tail(self, y: Any, eta: Any) -> BetaTail:
        t = self.shape * y * np.exp(-eta)
        x, rest = t / (t + UNBOUNDED), 1 / (1 + t / UNBOUNDED)
        return BetaTail(t > self.shape + 1, self.shape, UNBOUNDED, x, rest, y)


class Weibull(Family):
    """Scale exp(eta): P(Y > y) = exp(-(y / scale)^shape)."""

    name, stan_code = "weibull", 7
    parameters = (Own("shape", Role.PRECISION, lambda scale: LogNormal(0.5, 1.0)),)
    noise_power = -2
    shape: Any

    def matching(self, variance: float) -> float:
        return 1.28 / math.sqrt(variance)  # pi / sqrt(6) is the sd of a log exponential

    def mean(self, eta: Any) -> Array:
        return np.exp(eta + special.gammaln(1 + 1 / self.shape))

    def variance(self, eta: Any) -> Array:
        first, second = (special.gamma(1 + order / self.shape) for order in (1, 2))
        return np.exp(2 * eta) * (second - first**2)

    def _log_hazard(self, y: Any, eta: Any) -> Array:
        return self.shape * (np.log(y) - eta)

    def log_density(self, y: Any, eta: Any) -> Array:
        log_hazard = self._log_hazard(y, eta)
        return np.log(self.shape / y) + log_hazard - np.exp(log_hazard)

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        shape, hazard = self.shape, np.exp(self._log_hazard(y, eta))
        return shape * (hazard - 1), -(shape**2) * hazard, shape**3 * hazard

    def cdf(self, y: Any, eta: Any) -> Array:
        return -np.expm1(-((np.maximum(y, 0) * np.exp(-eta)) ** self.shape))

    def _at_hazard(self, hazard: Array, eta: Any) -> Array:
        return np.maximum(np.exp(eta) * hazard ** (1 / self.shape), _SMALLEST)

    def sample(self, rng: Generator, eta: Any) -> Array:
        return self._at_hazard(rng.standard_exponential(np.shape(eta)), eta)

    def quantile(self, score: Any, eta: Any) -> Array:
        return self._at_hazard(-special.log_ndtr(-score), eta)

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        log_hazard = self._log_hazard(y, eta)
        early = log_hazard < _TINY_LOG_HAZARD
        return np.where(early, log_hazard, -np.exp(log_hazard)), ~early


class Lognormal(Family):
    """log Y is normal with mean eta and sd `sigma`, so exp(eta) is the median."""

    name, stan_code = "lognormal", 9
    parameters = (Own("sigma", Role.SD, lambda scale: PC(3 * scale, 0.05)),)
    noise_power = 2
    sigma: Any

    def starts(self, scale: float) -> dict[str, float]:
        return {"sigma": scale / 3}

    def matching(self, variance: float) -> float:
        return math.sqrt(variance)

    def typical_predictor(self, y: Array, size: float) -> tuple[float, float]:
        return float(np.log(y).mean() - np.log(size / len(y))), float(np.log(y).std() or 1.0)

    def mean(self, eta: Any) -> Array:
        return np.exp(eta + self.sigma**2 / 2)

    def variance(self, eta: Any) -> Array:
        return self.mean(eta) ** 2 * np.expm1(self.sigma**2)

    def score(self, y: Any, eta: Any, log_density: Any = None) -> Array:
        return (np.log(y) - eta) / self.sigma

    def log_density(self, y: Any, eta: Any) -> Array:
        return -0.5 * self.score(y, eta) ** 2 - np.log(y * self.sigma * math.sqrt(2 * math.pi))

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        first = self.score(y, eta) / self.sigma
        return first, np.zeros(first.shape) - self.sigma**-2.0, np.zeros(first.shape)

    def cdf(self, y: Any, eta: Any) -> Array:
        return special.ndtr(self.score(np.maximum(y, _SMALLEST), eta))

    def sample(self, rng: Generator, eta: Any) -> Array:
        return self.quantile(rng.standard_normal(np.shape(eta)), eta)

    def quantile(self, score: Any, eta: Any) -> Array:
        return np.maximum(np.exp(eta + self.sigma * score), _SMALLEST)

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        score = self.score(y, eta)
        return special.log_ndtr(-np.abs(score)), score > 0
