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


def fill_draws(
    at: Approximation, skewed: bool, rng: np.random.Generator, out: Array, rows: Array
) -> Array:
    """Write a draw into each of the `rows` of `out`.

    Returns the sum over the draws of an estimate of each effect's skewness, which has little
    noise because it uses the correction and the normal draw apart.
    """
    model, (variance, effect_variance) = at.system.model, at.variances
    mean, skewness = model.effects(at.mean), np.zeros(out.shape[1])
    sd = np.sqrt(np.where(effect_variance > 0, effect_variance, 1))
    values = max(len(at.mean), len(at.eta))
    size = max(8, min(max(_CACHED_VALUES // values, _WIDE_ENOUGH), _MOST_VALUES // values))
    if skewed:
        limit = _STRONGEST / np.maximum(variance, 1e-30) ** 1.5
        third = np.clip(at.third, -limit, limit)[:, None] / 6
    for start in range(0, len(rows), size):
        chunk = rows[start : start + size]
        normal = at.covariance.sample(rng, len(chunk))
        effects = model.effects.linear(normal)
        if skewed:
            pull = model.predictor.linear(normal)
            pull *= pull
            pull -= variance[:, None]
            pull *= third
            bend = model.effects.linear(at.covariance.solve(model.predictor.transposed(pull)))
            cubes = np.einsum("ij,ij,ij->i", effects, effects, bend)
            skewness += 3 * (cubes / sd**3 - bend.sum(axis=1) / sd)
            effects += bend
        if len(chunk) > 1:  # without noise in their mean, which a wide point would spread to all
            effects -= effects.mean(axis=1, keepdims=True)
            effects *= np.sqrt(len(chunk) / (len(chunk) - 1))
        effects += mean[:, None]
        out[chunk] = effects.T
    return skewness


def log_importance_weights(at: Approximation, rng: np.random.Generator, count: int) -> Array:
    """Of normal draws of the latent vector, against its exact posterior at these parameters."""
    distances = at.system.model.predictor.linear(at.covariance.sample(rng, count)).T
    sites = distances @ at.slope - distances**2 @ at.curvature / 2
    return at.likelihood.log_density(at.eta + distances).sum(axis=1) - sites
