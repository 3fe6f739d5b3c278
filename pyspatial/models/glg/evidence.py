"""The marginal likelihood of a GLG model, by bridge sampling."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.convergence import ess_of_mean
from pyspatial.core.importance import bridge_estimate
from pyspatial.linalg.dense import LOG_2PI
from pyspatial.models.glg.likelihood import Likelihood
from pyspatial.models.glg.observations import Observations
from pyspatial.models.glg.priors import CovarianceParameters

FEWEST_DRAWS = 100  # in each chain


def log_joint(parameters: CovarianceParameters, points: Array, integrated: Array) -> Array:
    """At `points`: the unconstrained parameters, then whitened log lambda, along the last axis."""
    u, white = np.split(points, [len(parameters.free)], axis=-1)
    return integrated + parameters.log_prior(u) - (white**2 + LOG_2PI).sum(axis=-1) / 2


def integrated_likelihood(
    data: Observations, parameters: CovarianceParameters, point: Array
) -> float:
    u, white = np.split(point, [len(parameters.free)])
    theta, log_mixing = parameters.values(u), None
    try:
        correlation = data.correlation(theta)
        if len(white):
            log_mixing = theta["tail"] ** 0.5 * data.mixing_factor(correlation) @ white
            log_mixing -= theta["tail"] / 2
        return Likelihood(data, theta, log_mixing, correlation).integrated
    except np.linalg.LinAlgError:
        return -math.inf


def _normal_proposal(points: Array) -> tuple[Array, Array]:
    """A mean and covariance root. Correlations within the reach of sampling noise are dropped."""
    sd = points.std(axis=0)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(points.T)))
    noise = np.abs(np.sqrt(np.maximum(values, 0)) - 1) < math.sqrt(len(sd) / len(points) * 2)
    if noise.any():
        values[noise] = values[noise].mean()
    return points.mean(axis=0), sd[:, None] * vectors * np.sqrt(values)


def bridge(
    points: Array,
    known: Array,
    log_density: Callable[[Array], Array],
    rng: np.random.Generator,
    normal: tuple[Array, Array] | None = None,
) -> tuple[float, float]:
    """The log of a density's integral and its Monte Carlo error.

    `points` are its draws, (chain, draw, dimension), and `known` the log density there. Unless a
    `normal` proposal is given, as a mean and a covariance root, the first half of each chain shapes
    one, and only the second enters the estimate.
    """
    chains, half, size = len(points), 0 if normal else points.shape[1] // 2, points.shape[2]
    centre, root = normal or _normal_proposal(points[:, :half].reshape(-1, size))
    constant = float(np.linalg.slogdet(root)[1]) + size * LOG_2PI / 2
    white = np.linalg.solve(root, (points[:, half:].reshape(-1, size) - centre).T).T
    at_draws: Array = known[:, half:].ravel() + (white**2).sum(axis=1) / 2 + constant
    white = rng.standard_normal((len(white), size))
    with np.errstate(all="ignore"):
        at_proposals = log_density(centre + white @ root.T) + (white**2).sum(axis=1) / 2 + constant
    at_proposals[np.isnan(at_proposals)] = -np.inf
    estimate = bridge_estimate(at_draws, at_proposals)
    of_draws, of_proposals = special.expit([estimate - at_draws, at_proposals - estimate])
    effective = ess_of_mean(of_draws.reshape(chains, -1, 1))[0]
    variance = of_draws.var() / effective + of_proposals.var() / len(of_proposals)
    return float(estimate), float(np.sqrt(variance) / of_draws.mean())
