"""The normal posterior of the field and coefficients, given parameters and a factor for each row.

A row's factor is exp(-precision e^2 / 2 + pull e), where e is its trend and field less its
response. Normal noise is such a factor. Other noise gets one from expectation propagation.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.geometry.kernels import JITTER
from pyspatial.linalg import roots
from pyspatial.linalg.dense import LOG_2PI
from pyspatial.models.glg.large.data import ManyObservations
from pyspatial.models.glg.large.field import Field
from pyspatial.models.glg.likelihood import Theta


class Sites(NamedTuple):
    precision: Array
    pull: Array


class Cavities(NamedTuple):
    """Of each row's trend and field given the other rows: the response's error, and a variance."""

    errors: Array
    variances: Array


def noise_variance(theta: Theta) -> float:
    """Where lambda is 1. A nugget of zero is taken as a tiny one."""
    return (theta["nugget_ratio"] + JITTER) * theta["sigma"] ** 2


class Prior:
    """The field's, at one value of the parameters."""

    def __init__(self, data: ManyObservations, field: Field, theta: Theta) -> None:
        self.data, self.field, self.theta, self.root = data, field, theta, field.root(theta)
        self.nugget = noise_variance(theta)
        self.log_root = float(np.log(self.root[:, -1]).sum())
        if not math.isfinite(self.log_root):
            raise np.linalg.LinAlgError("The correlation is not positive definite.")
        self.factor = field.factoring(self.root)

    def normal_sites(self) -> Sites:
        rows = len(self.data.y)
        return Sites(np.full(rows, 1 / self.nugget), np.zeros(rows))


class Given:
    """Given gamma, the field's mean is `smoothed` (-gamma, 1), and `factor` has its precision."""

    def __init__(self, prior: Prior, sites: Sites, closely: bool = False) -> None:
        self.prior, self.sites, data = prior, sites, prior.data
        self.factor = prior.factor(data.to_sites @ sites.precision)
        weighted = sites.precision[:, None] * data.columns
        weighted[:, -1] += sites.pull
        self.smoothed = self.factor.solve(data.to_sites @ weighted, closely)
        self._left = left = data.columns - self.smoothed[data.site]
        white = roots.times(prior.field.members, prior.root, self.smoothed)
        self.squares = left.T @ (sites.precision[:, None] * left) + white.T @ white
        self.squares[-1] += sites.pull @ left
        self.squares[:, -1] += sites.pull @ left
        self.constant = prior.log_root - self.factor.log_det / 2
        if not math.isfinite(self.constant + self.squares.sum()):
            raise np.linalg.LinAlgError("The field's precision is not positive definite.")
        equations = self.squares + data.prior
        self.gamma_root = np.linalg.inv(np.linalg.cholesky(equations[:-1, :-1])).T
        self.gamma = self.gamma_root @ (equations[-1, :-1] @ self.gamma_root)
        self.contrast = np.append(-self.gamma, 1)

    @property
    def log_integral(self) -> float:
        """Of the factors, over the priors of the field and coefficients."""
        data, contrast = self.prior.data, self.contrast
        volume = data.log_prior_constant + np.log(self.gamma_root.diagonal()).sum()
        return float(self.constant + volume - contrast @ (self.squares + data.prior) @ contrast / 2)

    @cached_property
    def spread(self) -> Array:
        """A root of the covariance that the coefficients add to the rows' e."""
        return self._left[:, :-1] @ self.gamma_root

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of each row's e."""
        own = self.factor.variances()[self.prior.data.site]
        return -self._left @ self.contrast, own + np.vecdot(self.spread, self.spread)

    @cached_property
    def cavities(self) -> Cavities:
        means, variances = self.moments
        kept = 1 - self.sites.precision * variances
        return Cavities((variances * self.sites.pull - means) / kept, variances / kept)

    def expected_log_prior(self, root: Array) -> float:
        """Of the field, under a precision with this root, but for a constant."""
        columns = self.smoothed[:, :-1] @ self.gamma_root, self.smoothed @ self.contrast
        white = roots.times(self.prior.field.members, root, np.column_stack(columns))
        return float(np.log(root[:, -1]).sum() - (np.sum(white**2) + self.factor.trace(root)) / 2)


class NormalNoise(Given):
    """It has the calls of the dense `Likelihood` that maximum likelihood needs."""

    def __init__(self, prior: Prior, closely: bool = False) -> None:
        super().__init__(prior, prior.normal_sites(), closely)
        self.constant -= len(prior.data.y) * (math.log(prior.nugget) + LOG_2PI) / 2

    def at(self, gamma: Array) -> float:
        contrast = np.append(-gamma, 1)
        return float(self.constant - contrast @ self.squares @ contrast / 2)

    def profiled(self) -> tuple[float, float]:
        rows = len(self.prior.data.y)
        ratio = max(self.contrast @ self.squares @ self.contrast / rows, 1e-300)
        sigma = self.prior.theta["sigma"] * ratio**0.5
        return self.constant - rows * (math.log(ratio) + 1) / 2, sigma
