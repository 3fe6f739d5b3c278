"""Families of responses on the whole real line, whose linear predictor has their units."""

import math
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import Family, Generator, Own
from pyspatial.components.families.links import Derivatives
from pyspatial.components.parameters import Role
from pyspatial.components.priors import PC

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
