"""The mode of log lambda given the covariance parameters."""

from dataclasses import dataclass

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.dense import backward_solve, cholesky, forward_solve, log_diagonal
from pyspatial.models.glg.likelihood import Likelihood, Theta
from pyspatial.models.glg.observations import Observations

_LONGEST_STEP = 2.0  # in log lambda


@dataclass(frozen=True)
class MixingMode:
    """A normal approximation to whitened log lambda. `factor` is that of its precision."""

    white: Array
    factor: Array
    height: float
    given: Likelihood
    information: Array  # expected, in log lambda

    @property
    def log_integral(self) -> float:
        return self.height - log_diagonal(self.factor)


class MixingPosterior:
    """In whitened form: log lambda = root white - tail / 2, with white standard normal a priori."""

    def __init__(self, data: Observations, theta: Theta) -> None:
        self._data, self._theta, self._correlation = data, theta, data.correlation(theta)
        self._root = theta["tail"] ** 0.5 * data.mixing_factor(self._correlation)

    def log_mixing(self, white: Array) -> Array:
        return self._root @ white - self._theta["tail"] / 2

    def _at(self, white: Array) -> tuple[Likelihood, float]:
        given = Likelihood(self._data, self._theta, self.log_mixing(white), self._correlation)
        return given, given.integrated - white @ white / 2

    def _precision_factor(self, information: Array) -> Array:
        precision = self._root.T @ information @ self._root
        precision.flat[:: len(precision) + 1] += 1
        return cholesky(precision)

    def _start(self, near: MixingMode | None) -> Array:
        """The mode if the likelihood were quadratic about that of other parameters."""
        if near is None:
            return np.zeros(len(self._root))
        offset = near.given.log_mixing + self._theta["tail"] / 2
        pull = self._root.T @ (near.given.gradient + near.information @ offset)
        factor = self._precision_factor(near.information)
        return backward_solve(factor, forward_solve(factor, pull))

    def mode(self, near: MixingMode | None, tolerance: float) -> MixingMode:
        """By Newton's method, with Fisher scoring where the density is not concave."""
        white = self._start(near)
        given, height = self._at(white)
        for _ in range(60):
            observed, expected = given.information()
            try:
                factor = self._precision_factor(observed)
            except np.linalg.LinAlgError:
                factor = self._precision_factor(expected)
            half = forward_solve(factor, self._root.T @ given.gradient - white)
            if half @ half < tolerance:
                break
            step = backward_solve(factor, half)
            step /= max(1.0, np.abs(self._root @ step).max() / _LONGEST_STEP)
            for _ in range(10):
                moved, new_height = self._at(white + step)
                if new_height > height - 1e-9:
                    break
                step /= 3
            else:
                break
            white, given, height = white + step, moved, new_height
        return MixingMode(white, factor, height, given, expected)
