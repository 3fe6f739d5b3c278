"""A centred normal vector restricted to lie above a threshold: its probability, and exact draws."""

import math

import numpy as np
from scipy import linalg, special

from pyspatial.arrays import Array

_BLOCK = 32


def _sweep(
    root: Array, threshold: float, location: Array, precision: Array, shift: Array, uniforms: Array
) -> tuple[Array, Array]:
    """Draw w = location + root z above the threshold, one coordinate after another.

    Each conditional normal is first divided by exp(shift w - precision w^2 / 2). Returns z, and
    the log weight of each draw, which is the sum of the log masses of these conditionals.
    """
    size, draws = uniforms.shape
    z, log_weight = np.empty((size, draws)), np.zeros(draws)
    for first in range(0, size, _BLOCK):
        block = slice(first, first + _BLOCK)
        partial = location[block, None] + root[block, :first] @ z[:first]
        for i, mean in enumerate(partial, first):
            mean += root[i, first:i] @ z[first:i]
            sd = (root[i, i] ** -2 - precision[i]) ** -0.5
            pull = shift[i] - precision[i] * mean
            centre = mean - sd**2 * pull
            log_mass = special.log_ndtr((centre - threshold) / sd)
            w = centre - sd * special.ndtri_exp(log_mass + np.log(uniforms[i]))
            z[i] = (w - mean) / root[i, i]
            log_weight += log_mass + math.log(sd / root[i, i]) + 0.5 * (sd * pull) ** 2
            log_weight -= mean * (shift[i] - 0.5 * precision[i] * mean)
    return z, log_weight


def log_orthant_probability(
    covariance: Array, threshold: float, precision: Array, shift: Array, uniforms: Array
) -> float:
    """log P(W > threshold) by sequential importance sampling, with a column of uniforms a draw.

    exp(shift w - precision w^2 / 2) stands in for each constraint that is still to come. Any such
    factors give a consistent estimate; those of expectation propagation give a precise one.
    """
    inverse = np.linalg.inv(covariance) + np.diag(precision)
    guided = np.linalg.inv(inverse)
    root, location = np.linalg.cholesky(guided), guided @ shift
    constant = np.log(root.diagonal()).sum() - 0.5 * np.linalg.slogdet(covariance)[1]
    log_weight = _sweep(root, threshold, location, precision, shift, uniforms)[1]
    log_mean = special.logsumexp(log_weight) - math.log(len(log_weight))
    return float(constant + 0.5 * shift @ location + log_mean)


def _minimax_tilt(root: Array, threshold: float) -> tuple[Array, float] | None:
    """The mean of z that minimises the largest log weight, and that weight (Botev 2017)."""
    size = len(root)
    identity = np.eye(size)
    below = root / root.diagonal()[:, None] - identity

    def residual(point: Array) -> tuple[Array, Array, Array]:
        z, tilt = point[:size], point[size:]
        margin = below @ z + tilt - threshold / root.diagonal()
        mills = math.sqrt(2 / math.pi) / special.erfcx(-margin / math.sqrt(2))
        return np.r_[below.T @ mills - tilt, tilt - z + mills], margin, mills

    point = np.zeros(2 * size)
    for _ in range(100):
        gradient, margin, mills = residual(point)
        if np.abs(gradient).max() < 1e-9:
            z, tilt = point[:size], point[size:]
            return tilt, float(np.sum(special.log_ndtr(margin) + tilt * (tilt / 2 - z)))
        curvature = -mills * (margin + mills)
        bent = curvature[:, None] * below
        cross = bent - identity
        hessian = np.block([[below.T @ bent, cross.T], [cross, np.diag(1 + curvature)]])
        step = np.linalg.solve(hessian, -gradient)
        for _ in range(30):
            if linalg.norm(residual(point + step)[0]) < linalg.norm(gradient):
                break
            step /= 2
        point = point + step
    return None


def sample_orthant(
    covariance: Array, threshold: float, rng: np.random.Generator, draws: int, patience: int
) -> Array | None:
    """Exact independent draws, one a row, by rejection from the minimax tilted proposal.

    None if acceptance proves rarer than one proposal in `patience`.
    """
    root = np.linalg.cholesky(covariance)
    saddle = _minimax_tilt(root, threshold)
    if saddle is None:
        return None
    tilt, bound = saddle
    zero = np.zeros(len(root))
    accepted, count, proposed, expected, batch = [], 0, 0, 0.0, 64
    while count < draws:
        uniforms = 1 - rng.random((len(root), batch))
        z, log_weight = _sweep(root, threshold, zero, zero, -tilt / root.diagonal(), uniforms)
        # The sweep tilts w, whose conditional mean is w - diagonal z; the bound is for tilting z.
        log_weight -= (tilt / root.diagonal()) @ root @ z
        chance = np.exp(log_weight - bound)
        accepted.append(z[:, rng.random(batch) < chance])
        count, proposed = count + accepted[-1].shape[1], proposed + batch
        expected += chance.sum()
        if count < draws and proposed > 10_000 and expected * patience < proposed:
            return None
        batch = min(2 * batch, 2048)
    return (root @ np.hstack(accepted)[:, :draws]).T
