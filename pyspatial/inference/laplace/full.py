"""Full Laplace marginals: for each value of an effect, a Laplace approximation of all the rest.

As in Rue, Martino and Chopin (2009), the rest is put at its conditional mean under the normal
approximation, and not at its conditional mode. One Newton step accounts for the difference.
"""

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.inference.laplace.approximation import Approximation
from pyspatial.inference.laplace.tilting import normal_rule
from pyspatial.linalg.cholesky import NotPositiveDefinite

NODES = 9


def full_moments(at: Approximation, centres: Array) -> Array:
    """The mean, sd and skewness of each effect. `at` is at the mode; nodes lie about `centres`."""
    system, model = at.system, at.system.model
    modes, sds = model.effects(at.mean), np.sqrt(at.variances[1])
    moments, (nodes, weights) = np.array([modes, sds, 0 * sds]), normal_rule(NODES)
    for j in np.flatnonzero(sds > 0):
        reading = np.append(model.effects.sparse[[j]].toarray(), model.effects.dense[j])
        direction = at.covariance.solve(reading) / sds[j] ** 2
        values = centres[j] + sds[j] * nodes
        heights = np.full(NODES, -np.inf)
        for k, value in enumerate(values):
            latent = at.mean + (value - modes[j]) * direction
            eta = model.predictor(latent)
            first, second, _ = at.likelihood.derivatives(eta)
            try:
                covariance = system.covariance(at.setting, -second)
            except NotPositiveDefinite:
                continue
            gradient = model.predictor.transposed(first) - system.prior_times(at.setting, latent)
            along, step = covariance.solve(reading), covariance.solve(gradient)
            gain = gradient @ step - (reading @ step) ** 2 / (reading @ along)
            form = system.prior_form(at.setting, latent) - gain
            log_det = covariance.log_det + np.log(reading @ along)
            heights[k] = at.likelihood.log_density(eta).sum() - (form + log_det) / 2
        shares = special.softmax(
            np.nan_to_num(heights, nan=-np.inf) + nodes**2 / 2 + np.log(weights)
        )
        gaps = values - shares @ values
        sd = np.sqrt(shares @ gaps**2)
        moments[:, j] = shares @ values, sd, shares @ gaps**3 / sd**3
    return moments
