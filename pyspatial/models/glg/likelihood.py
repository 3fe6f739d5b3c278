"""The Gaussian likelihood given the parameters and log lambda, with the field integrated out."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.dense import (
    LOG_2PI,
    cholesky,
    forward_solve,
    invert_triangle,
    log_diagonal,
)
from pyspatial.models.glg.observations import Observations

Theta = Mapping[str, float]


class Likelihood:
    """y ~ N(X beta, D C D + diag(noise)), with lambda in either D = `field_sd` or `noise`.

    Matrices are by site. `factor` is the Cholesky factor of C + noise / (count D^2), which is the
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
        inflation = np.exp(-data.mixed * self.log_mixing)
        ones = np.ones(size)
        on_field, on_noise = (ones, inflation) if data.noise_mixing else (inflation, ones)
        self.field_sd, self.noise = theta["sigma"] * np.sqrt(on_field), self.nugget * on_noise
        scaled = self.correlation.copy()
        scaled.flat[:: size + 1] += self.noise / (data.count * self.field_sd**2)
        self.factor = cholesky(scaled)
        self.whitened = forward_solve(self.factor, data.means / self.field_sd[:, None])
        self.squares = self.whitened.T @ self.whitened
        log_scale = log_diagonal(self.factor) + np.log(self.field_sd * data.count**0.5).sum()
        if data.repeats:
            self.squares += data.within / self.nugget
            log_scale += data.repeats * np.log(self.nugget) / 2
        self.constant = -log_scale - len(data.y) * LOG_2PI / 2
        equations = self.squares + data.prior
        equations[-1, -1] += 1  # so that an exact fit can be factored too
        self._equations = cholesky(equations)

    @property
    def integrated(self) -> float:
        """The log-likelihood with the coefficients integrated over their prior."""
        last = self._equations[-1, -1]
        volume = self.data.log_prior_constant - log_diagonal(self._equations) + math.log(last)
        return float(self.constant + volume - (last**2 - 1) / 2)

    def at(self, gamma: Array) -> float:
        """The log-likelihood at given coefficients."""
        contrast = np.append(-gamma, 1)
        return float(self.constant - contrast @ self.squares @ contrast / 2)

    def profiled(self) -> tuple[float, float]:
        """The greatest log-likelihood over sigma at `gamma`, and the sigma that gives it."""
        contrast, rows = np.append(-self.gamma, 1), len(self.data.y)
        ratio = max(contrast @ self.squares @ contrast / rows, 1e-300)
        return self.constant - rows * (math.log(ratio) + 1) / 2, self.theta["sigma"] * ratio**0.5

    @cached_property
    def gamma_root(self) -> Array:
        """A square root of the coefficients' conditional covariance."""
        return invert_triangle(self._equations)[:-1, :-1].T

    @cached_property
    def gamma(self) -> Array:
        """The coefficients' conditional mean."""
        return self.gamma_root @ self._equations[-1, :-1]

    @cached_property
    def mixing_factor(self) -> Array:
        return self.data.mixing_factor(self.correlation)

    @property
    def white_mixing(self) -> Array:
        """log lambda in coordinates that are standard normal a priori; empty without mixing."""
        if (tail := self.theta.get("tail")) is None:
            return np.zeros(0)
        return forward_solve(self.mixing_factor, self.log_mixing + tail / 2) / tail**0.5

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

    @cached_property
    def gradient(self) -> Array:
        """Of `integrated` in log lambda."""
        precision, score = self.precision_and_score
        if self.data.noise_mixing:
            return self.noise * (precision.diagonal() - score**2) / 2
        covariance = self.field_covariance
        return ((precision * covariance).sum(axis=1) - score * (covariance @ score)) / 2

    def information(self) -> tuple[Array, Array]:
        """Of `integrated` in log lambda: observed, and expected."""
        precision, score = self.precision_and_score
        if self.data.noise_mixing:
            scaled = precision * np.outer(self.noise, self.noise)
            expected = scaled * precision / 2
            return scaled * np.outer(score, score) - expected + np.diag(self.gradient), expected
        covariance = self.field_covariance
        weighted, gain = (np.outer(score, score) - precision) * covariance, precision @ covariance
        expected = (gain * gain.T + precision * (covariance @ gain)) / 4
        moves = np.diag(covariance @ score) + covariance * score
        observed = (moves.T @ precision @ moves - weighted) / 4 + np.diag(self.gradient) / 2
        return observed - expected, expected


Draw = tuple[Likelihood, Array]  # one posterior draw, with its coefficients
