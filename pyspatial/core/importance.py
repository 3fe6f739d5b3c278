"""Weighted draws: Pareto smoothing, resampling and bridge sampling.

The smoothing is that of Vehtari et al. (2024), of which ArviZ 1.x has no array form.
"""

import math

import numpy as np
from scipy import optimize, special

from pyspatial.arrays import Array

RELIABLE_K = 0.7


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """Shape and scale for each sorted row, by Zhang and Stephens's posterior mean."""
    size = excess.shape[1]
    count = 30 + math.isqrt(size)
    spread = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    rates = 1 / excess[:, -1:] + spread / (3 * excess[:, [int(size / 4 + 0.5) - 1]])
    shapes = np.stack([np.log1p(-rate[:, None] * excess).mean(1) for rate in rates.T], axis=1)
    weights = special.softmax(size * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = (weights * rates).sum(1)
    shape = np.log1p(-rate[:, None] * excess).mean(1)
    return (size * shape + 5) / (size + 10), -shape / rate


def smooth_weights(log_weights: Array) -> tuple[Array, Array]:
    """Normalised log weights and Pareto k, for draws along the last axis."""
    rows = np.array(log_weights, float, ndmin=2, order="C")
    rows -= rows.max(axis=1, keepdims=True)
    size = math.ceil(min(rows.shape[1] / 5, 3 * math.sqrt(rows.shape[1])))
    k = np.full(len(rows), np.inf)
    if size >= 5:
        order = np.argsort(rows, axis=1)[:, -size - 1 :]
        largest = np.take_along_axis(rows, order, 1)
        cutoff = np.exp(largest[:, :1])
        with np.errstate(all="ignore"):
            k, scale = _fit_pareto(np.exp(largest[:, 1:]) - cutoff)
            levels = np.log1p(-(np.arange(size) + 0.5) / size)
            tail = np.log(cutoff + (scale / k)[:, None] * np.expm1(-k[:, None] * levels))
        fitted = np.isfinite(tail).all(axis=1)
        tail = np.where(fitted[:, None], np.minimum(tail, 0), largest[:, 1:])
        np.put_along_axis(rows, order[:, 1:], tail, 1)
        k = np.where(fitted, k, np.where(cutoff[:, 0] > 0.5, 0.0, np.inf))  # flat, or degenerate
    rows -= special.logsumexp(rows, axis=1, keepdims=True)
    return rows.reshape(np.shape(log_weights)), k.reshape(np.shape(log_weights)[:-1])


class Reweighted:
    """Draws weighted as if each row in turn had not been seen. Arrays are (row, draw).

    It is made from each row's log densities, and `log_density` is then that given the other rows.
    """

    def __init__(self, log_densities: Array) -> None:
        log_weights, self.pareto_k = smooth_weights(-log_densities)
        self.log_density = special.logsumexp(log_densities + log_weights, axis=1)
        self._weights = np.exp(log_weights)

    def mean(self, values: Array) -> Array:
        return (self._weights * values).sum(axis=1)

    def moments(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """The mean and sd of a prediction, from its mean and variance at each draw."""
        mean = self.mean(means)
        return mean, np.sqrt(self.mean(variances + (means - mean[:, None]) ** 2))


def resample(weights: Array, draws: int, rng: np.random.Generator) -> Array:
    """Positions among weights that sum to one, by systematic resampling, shuffled."""
    picks = np.searchsorted(np.cumsum(weights), (np.arange(draws) + rng.random()) / draws)
    return rng.permutation(np.minimum(picks, len(weights) - 1))


def bridge_estimate(at_draws: Array, at_proposals: Array) -> float:
    """The log integral of a density, by Meng and Wong's optimal bridge.

    The arrays hold its log ratio to a proposal: at its own draws, and at as many of the proposal.
    """

    def imbalance(guess: float) -> float:
        return special.expit(guess - at_draws).sum() - special.expit(at_proposals - guess).sum()

    return float(optimize.brentq(imbalance, at_draws.min() - 700, at_draws.max() + 700))
