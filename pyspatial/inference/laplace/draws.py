"""Joint draws of the effects at one design point, with the skewness of the likelihood.

A normal draw d becomes d + S A'[third (e^2 - var e)] / 6, with S the covariance and e = A d. To
first order this gives every linear function of the latent vector its right third moment, keeps
its mean and variance, and respects the constraints.
"""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.inference.laplace.approximation import Approximation

# Draws are made in blocks: small enough for the processor's cache, but wide enough for BLAS, unless
# that takes too much memory.
_CACHED_VALUES, _WIDE_ENOUGH, _MOST_VALUES = 40_000, 96, 2_000_000
_STRONGEST = 1.5  # of one site's standardised third derivative; a first-order term past it is noise


def block_size(at: Approximation) -> int:
    values = max(len(at.mean), len(at.eta))
    return max(8, min(max(_CACHED_VALUES // values, _WIDE_ENOUGH), _MOST_VALUES // values))


def bend_of(at: Approximation, normal: Array) -> Array:
    """What skews the effects of these normal draws, which are columns."""
    model, variance = at.system.model, at.variances[0]
    limit = _STRONGEST / np.maximum(variance, 1e-30) ** 1.5
    pull = model.predictor.linear(normal)
    pull *= pull
    pull -= variance[:, None]
    pull *= np.clip(at.third, -limit, limit)[:, None] / 6
    return model.effects.linear(at.covariance.solve(model.predictor.transposed(pull)))


def fill_draws(
    at: Approximation, skewed: bool, rng: np.random.Generator, out: Array, rows: Array
) -> None:
    """Write a draw into each of the `rows` of `out`."""
    model, size = at.system.model, block_size(at)
    mean = model.effects(at.mean)
    for start in range(0, len(rows), size):
        chunk = rows[start : start + size]
        normal = at.covariance.sample(rng, len(chunk))
        effects = model.effects.linear(normal)
        if skewed:
            effects += bend_of(at, normal)
        if len(chunk) > 1:  # without noise in their mean, which a wide point would spread to all
            effects -= effects.mean(axis=1, keepdims=True)
            effects *= np.sqrt(len(chunk) / (len(chunk) - 1))
        effects += mean[:, None]
        out[chunk] = effects.T


def log_importance_weights(at: Approximation, rng: np.random.Generator, count: int) -> Array:
    """Of normal draws of the latent vector, against its exact posterior at these parameters."""
    distances = at.system.model.predictor.linear(at.covariance.sample(rng, count)).T
    sites = distances @ at.slope - distances**2 @ at.curvature / 2
    return at.likelihood.log_density(at.eta + distances).sum(axis=1) - sites
