"""Whether a heavy-tailed likelihood gives the latent values modes that the approximation misses.

A response far from the rest is either an outlier or the sign of a large effect. The sites are
matched on nodes about one of these accounts, so both are integrated here, row by row.
"""

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.inference.laplace.approximation import Approximation
from pyspatial.inference.laplace.validation import Sites

_OF_CAVITY = np.linspace(-7, 7, 57)  # in its sds
_OF_RESPONSE = np.sinh(np.linspace(-7, 7, 71))  # in widths of the likelihood's peak
_LEAST_LEFT = 1e-4  # of a row's precision without its site; with less, the cavity says nothing
_MOST_ROWS, _MOST_POINTS = 2000, 40


def _exact_moments(at: Approximation, rows: Array) -> Array:
    """For each row, the mean and variance of its cavity times its likelihood; and how far the log
    of that integral lies from the one that the approximation took.
    """
    sites, likelihood = Sites(*(x[rows] for x in Sites.of(at))), at.likelihood.rows(rows)
    (centre, variance), peak = sites.cavity(), likelihood.rough_predictor()
    width = np.maximum(-likelihood.derivatives(peak)[1], 1 / variance) ** -0.5
    spots = (centre, np.sqrt(variance), _OF_CAVITY), (peak, width, _OF_RESPONSE)
    nodes = np.sort(np.vstack([a + np.outer(z, scale) for a, scale, z in spots]), axis=0)
    logs = likelihood.log_density(nodes) - (nodes - centre) ** 2 / (2 * variance)
    logs += np.log(np.gradient(nodes, axis=0) / np.sqrt(2 * np.pi * variance) + 1e-300)
    weights = special.softmax(logs, axis=0)
    mean = np.sum(weights * nodes, axis=0)
    gap = special.logsumexp(logs, axis=0) - sites.log_predictive(sites.tilted(likelihood))
    found = np.array([mean, np.sum(weights * (nodes - mean) ** 2, axis=0), gap])
    return np.where(sites.left > _LEAST_LEFT, found, [sites.eta, sites.variance, 0 * gap])


def missed_modes(approximations: list[Approximation], weights: Array) -> float:
    """The largest error that they cause: of a mean in sds, of an sd as a share, or of the
    parameters' log density.
    """
    chosen = np.argsort(-weights)[:_MOST_POINTS]
    found, weights = [approximations[k] for k in chosen], weights[chosen] / weights[chosen].sum()
    # A row whose site is all but flat is taken for an outlier, and is the likeliest to be in doubt.
    rows = np.sort(np.argsort(found[0].curvature)[:_MOST_ROWS])

    def mixed(means: Array, variances: Array) -> tuple[Array, Array]:
        mean = weights @ means
        return mean, np.sqrt(weights @ (variances + (means - mean) ** 2) + 1e-300)

    means, variances, gaps = np.stack([_exact_moments(at, rows) for at in found], axis=1)
    mean, sd = mixed(means, variances)
    taken = mixed(*np.stack([(at.eta[rows], at.variances[0][rows]) for at in found], axis=1))
    totals = gaps.sum(axis=1)
    of_parameters = np.sqrt(weights @ (totals - weights @ totals) ** 2)
    of_rows = np.maximum(np.abs(taken[0] - mean) / sd, np.abs(taken[1] / sd - 1))
    return float(max(of_rows.max(), of_parameters))
