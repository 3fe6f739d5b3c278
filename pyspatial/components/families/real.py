"""Families of responses on the whole real line."""

import math
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import BetaTail, Family, Generator, Own
from pyspatial.components.families.links import Derivatives
from pyspatial.components.parameters import Role
from pyspatial.components.priors import PC, Gamma

_SIGMA = Own("sigma", Role.SD, lambda scale: PC(3 * scale, 0.05))


class LocationScale(Family):
    links = ("identity",)
    support = "finite numbers"
    noise_power = 2
    has_units = True
    sigma: Any

    def starts(self, scale: float) -> dict[str, float]:
        return {"sigma": scale / 3}

    def matching(self, variance: float) -> float:
        return math.sqrt(variance)

    def in_support(self, y: Array) -> Array:
        return np.isfinite(y)

    def typical_predictor(self, y: Array, size: float) -> tuple[float, float]:
        return float(y.mean()), float(y.std() or abs(y[0]) or 1.0)

    def squared_scale(self, eta: Any) -> Array:
        return np.zeros(np.shape(eta)) + np.square(self.sigma)


class Gaussian(LocationScale):
    name, stan_code = "gaussian", 1
    parameters = (_SIGMA,)
    is_normal = True

    def variance(self, eta: Any) -> Array:
        return self.squared_scale(eta)

    def log_density(self, y: Any, eta: Any) -> Array:
        return -0.5 * ((y - eta) / self.sigma) ** 2 - np.log(self.sigma * math.sqrt(2 * math.pi))

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        zero = np.zeros(np.shape(eta))
        return (y - eta) / self.sigma**2, zero - 1 / self.sigma**2, zero

    def cdf(self, y: Any, eta: Any) -> Array:
        return special.ndtr((y - eta) / self.sigma)

    def sample(self, rng: Generator, eta: Any) -> Array:
        return self.quantile(rng.standard_normal(np.shape(eta)), eta)

    def quantile(self, score: Any, eta: Any) -> Array:
        return eta + self.sigma * score

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        return special.log_ndtr(-np.abs(y - eta) / self.sigma), y > eta

    def score(self, y: Any, eta: Any, log_density: Array) -> Array:
        return (y - eta) / self.sigma

    def mean_given_score(self, centre: Array, sd: Array, eta: Any) -> Array:
        return self.quantile(centre, eta)


class StudentT(LocationScale):
    """`sigma` is the scale. The mean exists for every `df`, and the variance for `df` above 2."""

    name, stan_code = "student_t", 8
    # The prior of df is that of Juarez and Steel (2010).
    parameters = _SIGMA, Own("df", Role.SHAPE, lambda scale: Gamma(2.0, 0.1), lower=1.0)
    heavy_tailed = True
    df: Any

    def starts(self, scale: float) -> dict[str, float]:
        return super().starts(scale) | {"df": 8.0}

    def variance(self, eta: Any) -> Array:
        with np.errstate(divide="ignore"):
            return self.squared_scale(eta) * self.df / np.maximum(self.df - 2, 0)

    def log_density(self, y: Any, eta: Any) -> Array:
        constant = special.betaln(self.df / 2, 0.5) + np.log(self.sigma * np.sqrt(self.df))
        return -(self.df + 1) / 2 * np.log1p(((y - eta) / self.sigma) ** 2 / self.df) - constant

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        error, core = y - eta, self.df * self.sigma**2
        total = core + error**2
        weight, share = (self.df + 1) / total, core / total
        third = 2 * weight * error * (1 - 4 * share) / total
        return weight * error, weight * (1 - 2 * share), third

    def cdf(self, y: Any, eta: Any) -> Array:
        return special.stdtr(self.df, (y - eta) / self.sigma)

    def sample(self, rng: Generator, eta: Any) -> Array:
        return eta + self.sigma * rng.standard_t(self.df, np.shape(eta))

    def quantile(self, score: Any, eta: Any) -> Array:
        below = special.stdtrit(self.df, special.ndtr(-np.abs(score)))
        return eta - self.sigma * np.sign(score) * below

    def beta_tail(self, y: Any, eta: Any) -> BetaTail:
        """Of |Y - eta|. Near the centre the quicker fraction is that of the mass within y."""
        square = ((y - eta) / self.sigma) ** 2
        x, rest = self.df / (self.df + square), square / (self.df + square)
        central = x * (self.df + 5) > self.df + 2
        return BetaTail(central, self.df / 2, 0.5, x, rest, np.abs(y - eta))

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        log_mass, central = super().log_tail(y, eta, log_density)
        return np.where(central, np.log1p(-np.exp(log_mass)), log_mass) - math.log(2), y > eta


class Volatility(Family):
    """Normal with mean 0 and variance exp(eta)."""

    name, stan_code = "volatility", 10
    support = "finite numbers"
    censors = False

    def in_support(self, y: Array) -> Array:
        return np.isfinite(y)

    def rough_predictor(self, y: Array) -> Array:
        return np.log(y**2 + (np.mean(y**2) or 1.0) / 4)

    def typical_predictor(self, y: Array, size: float) -> tuple[float, float]:
        return super().typical_predictor(y**2, size)

    def mean(self, eta: Any) -> Array:
        return np.zeros(np.shape(eta))

    def variance(self, eta: Any) -> Array:
        return np.exp(eta)

    def score(self, y: Any, eta: Any, log_density: Any = None) -> Array:
        return y * np.exp(-eta / 2)

    def log_density(self, y: Any, eta: Any) -> Array:
        return -(self.score(y, eta) ** 2 + eta + math.log(2 * math.pi)) / 2

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        half_square = self.score(y, eta) ** 2 / 2
        return half_square - 0.5, -half_square, half_square

    def sample(self, rng: Generator, eta: Any) -> Array:
        return self.quantile(rng.standard_normal(np.shape(eta)), eta)

    def quantile(self, score: Any, eta: Any) -> Array:
        return score * np.exp(eta / 2)

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        score = self.score(y, eta)
        return special.log_ndtr(-np.abs(score)), score > 0
