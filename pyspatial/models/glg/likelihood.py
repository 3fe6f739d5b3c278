"""The Gaussian likelihood given the parameters and log lambda, with the field integrated out."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from pyspatial.arrays import Array
from pyspatial.models.glg.observations import Observations

LOG_2PI = math.log(2 * math.pi)
Theta = Mapping[str, float]


# LAPACK is called directly because scipy's checks take longer than the algebra at 50 sites.
def cholesky(matrix: Array) -> Array:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not math.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def forward_solve(factor: Array, right: Array) -> Array:
    return blas.dtrsm(1.0, factor, right.reshape(len(right), -1), lower=True).reshape(right.shape)


def invert_triangle(factor: Array) -> Array:
    return lapack.dtrtri(factor, lower=True)[0]


def log_diagonal(factor: Array) -> float:
    return float(np.log(factor.diagonal()).sum())


def normal_log_density(error: Array, variance: Array) -> Array:
    return -(LOG_2PI + np.log(variance) + error**2 / variance) / 2


class Likelihood:
    """y ~ N(X beta, K + nugget I), where K = D C D and D = sigma / sqrt(lambda) is `field_sd`.

    Matrices are by site. `factor` is the Cholesky factor of C + nugget / (count D^2), which is the
    covariance of the site means once they are divided by D.
    """

    def __init__(
        self,
        data: Observations,
        theta: Theta,
        log_mixing: Array | None = None,
        correlation: Array | None = None,
    ) -> None:
        size = len(data.sites)
        self.data, self.theta = data, theta
        self.log_mixing = np.zeros(size) if log_mixing is None else log_mixing
        self.correlation = data.correlation(theta) if correlation is None else correlation
        self.nugget = theta["nugget_ratio"] * theta["sigma"] ** 2
        self.field_sd = theta["sigma"] * np.exp(-data.mixed * self.log_mixing / 2)
        scaled = self.correlation.copy()
        scaled.flat[:: size + 1] += self.nugget / (data.count * self.field_sd**2)
        self.factor = cholesky(scaled)
        self.whitened = forward_solve(self.factor, data.means / self.field_sd[:, None])
        self._squares = self.whitened.T @ self.whitened
        log_scale = log_diagonal(self.factor) + np.log(self.field_sd * data.count**0.5).sum()
        if data.repeats:
            self._squares += data.within / self.nugget
            log_scale += data.repeats * np.log(self.nugget) / 2
        self._constant = -log_scale - len(data.y) * LOG_2PI / 2
        equations = self._squares + data.prior
        equations[-1, -1] += 1  # so that an exact fit can be factored too
        self._equations = cholesky(equations)

    @property
    def integrated(self) -> float:
        """The log-likelihood with the coefficients integrated over their prior."""
        last = self._equations[-1, -1]
        volume = self.data.log_prior_constant - log_diagonal(self._equations) + math.log(last)
        return float(self._constant + volume - (last**2 - 1) / 2)

    def at(self, gamma: Array) -> float:
        """The log-likelihood at given coefficients."""
        contrast = np.append(-gamma, 1)
        return float(self._constant - contrast @ self._squares @ contrast / 2)

    def profiled(self) -> tuple[float, float]:
        """The greatest log-likelihood over sigma at `gamma`, and the sigma that gives it."""
        contrast, rows = np.append(-self.gamma, 1), len(self.data.y)
        ratio = max(contrast @ self._squares @ contrast / rows, 1e-300)
        return self._constant - rows * (math.log(ratio) + 1) / 2, self.theta["sigma"] * ratio**0.5

    @cached_property
    def gamma_root(self) -> Array:
        """A square root of the coefficients' conditional covariance."""
        return invert_triangle(self._equations)[:-1, :-1].T

    @cached_property
    def gamma(self) -> Array:
        """The coefficients' conditional mean."""
        return self.gamma_root @ self._equations[-1, :-1]

    @cached_property
    def correlation_factor(self) -> Array:
        return cholesky(self.correlation)

    @property
    def white_mixing(self) -> Array:
        """log lambda in coordinates that are standard normal a priori; empty without mixing."""
        if (tail := self.theta.get("tail")) is None:
            return np.zeros(0)
        return forward_solve(self.correlation_factor, self.log_mixing + tail / 2) / tail**0.5

    @cached_property
    def field_covariance(self) -> Array:
        return self.correlation * np.outer(self.field_sd, self.field_sd)

    @cached_property
    def inverse_root(self) -> Array:
        """W such that W'W is the precision of the site means, given the coefficients."""
        return invert_triangle(self.factor) / self.field_sd

    @cached_property
    def precision_and_score(self) -> tuple[Array, Array]:
        """With the coefficients integrated out: the precision P, and P times the residual."""
        root = self.inverse_root
        solved = root.T @ self.whitened
        spread = solved[:, :-1] @ self.gamma_root
        return root.T @ root - spread @ spread.T, solved @ np.append(-self.gamma, 1)

    def derivatives(self) -> tuple[Array, Array, Array]:
        """Of `integrated` in log lambda: gradient, observed and expected information."""
        covariance, (precision, score) = self.field_covariance, self.precision_and_score
        weighted = (np.outer(score, score) - precision) * covariance
        totals, gain = weighted.sum(axis=1), precision @ covariance
        expected = (gain * gain.T + precision * (covariance @ gain)) / 4
        moves = np.diag(covariance @ score) + covariance * score
        observed = (moves.T @ precision @ moves - np.diag(totals) - weighted) / 4 - expected
        return -totals / 2, observed, expected


Draw = tuple[Likelihood, Array]  # one posterior draw, with its coefficients
