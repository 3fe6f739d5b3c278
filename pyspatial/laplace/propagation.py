"""The corrected approximation: each site matches the mean and variance of its exact term.

This is expectation propagation, started from the Laplace approximation or from the sites of
nearby parameters, so one or two sweeps usually do. Its last sweep needs no new factorisation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pyspatial.arrays import Array
from pyspatial.laplace.approximation import Approximation, NoMode

_MOST_SWEEPS = 40
_SMALLEST_VARIANCE = 1e-10


@cache
def normal_rule(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@dataclass(frozen=True)
class Tilted:
    """Each linear predictor's distribution with its site replaced by its exact likelihood.

    `weights` are those of the standardised `nodes`, by node and observation. `log_ratio` is the
    log mean, under the approximation, of the likelihood over the site.
    """

    nodes: Array
    weights: Array
    log_likelihoods: Array
    log_ratio: Array


def tilt(log_likelihood: Callable, sd: Array, slope: Array, curvature: Array, count: int) -> Tilted:
    """`log_likelihood` takes distances from the mean, by node and observation."""
    nodes, weights = normal_rule(count)
    distances = nodes[:, None] * sd
    values = log_likelihood(distances)
    excess = values - distances * (slope - curvature / 2 * distances) + np.log(weights)[:, None]
    top = excess.max(axis=0)
    excess = np.exp(excess - top)
    total = excess.sum(axis=0)
    return Tilted(nodes, excess / total, values, top + np.log(total))


def node_count(variance: Array) -> int:
    widest = variance.max()
    return 9 if widest < 0.15 else 15 if widest < 1 else 41


def propagate(at: Approximation, warm: bool = False) -> Approximation:
    """With `warm`, give up at once if the sites are far from fitting."""
    predictor, last_change, damping = at.system.model.predictor, np.inf, 1.0
    for sweep in range(_MOST_SWEEPS):
        variance = np.maximum(at.covariance.of_predictor, _SMALLEST_VARIANCE)
        sd = np.sqrt(variance)
        tilted = tilt(
            lambda d, at=at: at.log_likelihoods(at.eta + d),
            sd,
            at.slope,
            at.curvature,
            node_count(variance),
        )
        mean, square, cube = np.array([tilted.nodes**k for k in (1, 2, 3)]) @ tilted.weights
        ratio = np.maximum(square - mean**2, 0.05)
        sharper, pull = (1 / ratio - 1) / variance, mean / sd
        step = at.covariance.solve(predictor.transposed(pull))
        moved = predictor.linear(step)
        shift = np.abs(moved / sd).max()
        if not np.isfinite(shift + sharper.sum()) or (warm and shift > 2):
            raise NoMode
        # What the sites' changes do jointly, beyond what each does alone: to the mean, exactly,
        # and to the variances, at most.
        joint = (pull @ moved - mean @ mean) / 2
        size = np.maximum(np.abs(at.curvature), np.abs(at.curvature + sharper)) + 1e-6
        bound = (sharper**2 * variance) @ np.abs(1 / size - variance) / 4
        change = max(shift / 0.15, np.abs(ratio - 1).max() / 0.03, bound / 0.02)
        if change < 1 or sweep == _MOST_SWEEPS - 1:
            break
        damping *= 0.7 if change > last_change else 1.0
        last_change = change
        at = replace(
            at,
            slope=at.slope + damping * pull / ratio,
            curvature=at.curvature + damping * sharper,
            _covariance=None,
        ).rebalanced()
    log_det = at.system.prior_log_det(at.setting)[0]
    evidence = at.log_volume(log_det) + tilted.log_ratio.sum() + joint
    third = (cube - 3 * mean * square + 2 * mean**3) / (ratio * sd) ** 3
    at = replace(at.pulled(pull, step), third=third, log_evidence=evidence, converged=change < 1)
    at._variances = at.covariance.of_predictor, at.covariance.of_effects()
    return at
