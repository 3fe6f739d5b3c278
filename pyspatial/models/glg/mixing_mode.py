"""The posterior of log lambda given the covariance parameters: its mode, and draws from it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.dense import backward_solve, cholesky, forward_solve, log_diagonal
from pyspatial.models.glg.likelihood import Likelihood, Theta
from pyspatial.models.glg.observations import Observations

_LONGEST_STEP = 2.0  # in log lambda
_STEPS, _ANGLE = 3, 0.5  # a move turns through nearly a right angle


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


class MixingDraw(NamedTuple):
    """`before` and `after` the moves: the log ratio of the density to its approximation."""

    log_mixing: Array
    before: float
    after: float
    acceptance: float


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

    def _excess(self, mode: MixingMode, z: Array) -> tuple[float, Array]:
        """The log density less that of its approximation, and the gradient, z sds from the mode."""
        white = mode.white + backward_solve(mode.factor, z)
        try:
            given, height = self._at(white)
        except np.linalg.LinAlgError:
            return -math.inf, np.zeros(len(z))
        slope = forward_solve(mode.factor, self._root.T @ given.gradient - white)
        return height - mode.height + z @ z / 2, slope + z

    def draw(self, mode: MixingMode, moves: int, rng: np.random.Generator) -> MixingDraw:
        """A draw from the normal approximation, then Hamiltonian moves that give it its skewness.

        The moves keep the exact density. They follow the normal part of it without error.
        """
        z = rng.standard_normal(len(mode.white))
        excess, slope = self._excess(mode, z)
        before, accepted, cos, sin = excess, 0, math.cos(_ANGLE), math.sin(_ANGLE)
        for _ in range(moves):
            new, new_slope, momentum = z, slope, rng.standard_normal(len(z))
            energy = (z @ z + momentum @ momentum) / 2 - excess
            for _ in range(_STEPS):
                momentum = momentum + _ANGLE / 2 * new_slope
                new, momentum = cos * new + sin * momentum, cos * momentum - sin * new
                new_excess, new_slope = self._excess(mode, new)
                momentum = momentum + _ANGLE / 2 * new_slope
            if (new @ new + momentum @ momentum) / 2 - new_excess < energy + rng.exponential():
                z, excess, slope, accepted = new, new_excess, new_slope, accepted + 1
        log_mixing = self.log_mixing(mode.white + backward_solve(mode.factor, z))
        return MixingDraw(log_mixing, before, excess, accepted / moves)
