"""One row's noise, N(0, nugget / lambda) with lambda log-normal, against a normal cavity.

A cavity is the distribution of a row's trend and field given the other rows. Here it is the
response's `error` from its mean, and its variance. lambda is summed over an even grid of its log.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import kernel
from pyspatial.linalg.dense import LOG_2PI, normal_log_density

_STEP = 0.8  # in the least sd that log lambda can have; the rule's error is then under 1e-5
_USUAL_REACH, _FARTHEST = 5.5, 60.0  # in prior sds
_BEYOND = 3.5  # in log lambda, past the value at which the noise's sd is the error
_FINE_STEP, _MOST_NODES = 0.3, 1000  # for quantiles, which are then within 0.03 sd
_NEGLIGIBLE = -300.0  # a log density, whatever the response's units


class Tilted(NamedTuple):
    """By row: the log density of the response given the others, and its slopes."""

    log_density: Array
    slope: Array  # in the cavity's mean
    bend: Array  # minus the second derivative in that
    shrinkage: Array  # the variance with the response, over the cavity's
    by_log_nugget: Array
    by_tail: Array


@kernel
def log_normaliser(error: Any, variance: Any, precision: Any, pull: Any) -> Any:
    """Of a normal factor, under a cavity. It takes numbers or arrays."""
    exponent = pull**2 * variance - error * (precision * error + 2 * pull)
    return (exponent / (1 + precision * variance) - np.log1p(precision * variance)) / 2


@kernel
def grid_of(nugget: float, tail: float) -> tuple[Array, Array, float]:
    """Falling values of standardised log lambda, the noise's variance at each, and their step."""
    step = _STEP / math.sqrt(1 + tail)
    above = int(_USUAL_REACH / step)
    z = (above - np.arange(above + int(_FARTHEST / step))) * step
    return z, nugget * np.exp(tail / 2 - math.sqrt(tail) * z), step


@kernel
def nodes_needed(z: Array, noises: Array, error: float) -> int:
    """Those of the prior, and as many more as a gross error needs."""
    count = int(2 * z[0] / (z[0] - z[1]) + 1.5)
    while count < len(z) and noises[count - 1] < math.exp(_BEYOND) * error**2:
        count += 1
    return count


@kernel
def _sum_over_grid(errors: Array, variances: Array, nugget: float, tail: float, out: Array) -> None:
    (z, noises, step), sd = grid_of(nugget, tail), math.sqrt(tail)
    constant, logs = math.log(step) - LOG_2PI, np.empty(len(z))
    for i in range(len(errors)):
        error, variance, count = errors[i], variances[i], nodes_needed(z, noises, errors[i])
        top = -math.inf
        for k in range(count):
            logs[k] = -(z[k] ** 2 + error**2 / (variance + noises[k])) / 2
            top = max(top, logs[k])
        total = first = second = shares = by_noise = by_tail = 0.0
        for k in range(count):
            precision = 1 / (variance + noises[k])
            weight = math.exp(logs[k] - top) * math.sqrt(precision)
            own = weight * noises[k] * precision * (error**2 * precision - 1) / 2
            total += weight
            first += weight * precision
            second += weight * precision**2
            shares += weight * noises[k] * precision
            by_noise += own
            by_tail += own * (1 - z[k] / sd) / 2
        spread = error**2 * (second / total - (first / total) ** 2)
        out[0, i], out[1, i] = constant + top + math.log(total), error * first / total
        out[2, i], out[3, i] = first / total - spread, shares / total + variance * spread
        out[4, i], out[5, i] = by_noise / total, by_tail / total


def tilt(errors: Array, variances: Array, nugget: float, tail: float) -> Tilted:
    out = np.empty((len(Tilted._fields), len(errors)))
    _sum_over_grid(errors, variances, float(nugget), float(tail), out)
    return Tilted(*out)


class Mixture(NamedTuple):
    """Each row's cavity at a few weighted values of the parameters: arrays are (point, row)."""

    weights: Array
    nuggets: Array
    tails: Array
    errors: Array
    variances: Array
    log_densities: Array

    def _grid(self) -> Array:
        """Of log lambda. It reaches as high as lambda's variance needs."""
        tails, sds = self.tails, np.sqrt(self.tails)
        gross = np.log(self.nuggets / np.max(self.errors**2 + 1e-300, axis=1)) - _BEYOND
        low = np.clip(gross, -tails / 2 - _FARTHEST * sds, -tails / 2 - _USUAL_REACH * sds).min()
        high, step = np.max(1.5 * tails + _USUAL_REACH * sds), np.min(sds / np.sqrt(1 + tails))
        return np.linspace(low, high, min(int((high - low) / (_FINE_STEP * step)), _MOST_NODES))

    def summary(self, levels: Array) -> Array:
        """By row, the posterior mean of lambda, its sd, and its quantiles at `levels`."""
        grid, out = self._grid(), np.empty((2 + len(levels), self.errors.shape[1]))
        tails = self.tails[:, None]
        priors = np.log(self.weights)[:, None] + normal_log_density(grid + tails / 2, tails)
        noises = self.nuggets[:, None] * np.exp(-grid)
        rows = (np.ascontiguousarray(x.T) for x in self[3:])
        _summarise(grid, priors, noises, *rows, np.array(levels), np.argsort(levels), out)
        return out

    def bayes_factors(self) -> Array:
        """For lambda = 1 in each row alone."""
        held = normal_log_density(self.errors, self.variances + self.nuggets[:, None])
        return self.weights @ np.exp(held - self.log_densities)


@kernel
def _summarise(
    grid: Array,
    priors: Array,
    noises: Array,
    errors: Array,
    variances: Array,
    log_densities: Array,
    levels: Array,
    rising: Array,
    out: Array,
) -> None:
    mixing, masses, step = np.exp(grid), np.empty(len(grid)), grid[1] - grid[0]
    for i in range(len(errors)):
        masses[:] = 0.0
        for k in range(len(priors)):
            for g in range(len(grid)):
                precision = 1 / (variances[i, k] + noises[k, g])
                log = priors[k, g] - errors[i, k] ** 2 * precision / 2 - log_densities[i, k]
                if log > _NEGLIGIBLE:
                    masses[g] += math.exp(log) * math.sqrt(precision)
        masses /= masses.sum()
        out[0, i] = np.sum(masses * mixing)
        out[1, i] = math.sqrt(np.sum(masses * (mixing - out[0, i]) ** 2))
        g, below = 0, 0.0
        for j in rising:
            level = levels[j]
            while below + masses[g] <= level and g < len(grid) - 1:
                below += masses[g]
                g += 1
            out[2 + j, i] = math.exp(grid[g] + step * ((level - below) / masses[g] - 0.5))
