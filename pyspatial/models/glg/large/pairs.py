"""What expectation propagation misses: two near rows that compete to be the outlier.

Its log evidence is corrected by a sum over pairs (Opper, Paquet and Winther 2013). Each pair's two
lambdas are summed out together, against the pair's joint cavity.
"""

import math

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import kernel
from pyspatial.models.glg.large.given import Given
from pyspatial.models.glg.large.mixture import grid_of, log_normaliser, nodes_needed

_UNLIKELY = 1e-6  # a node's share for its row alone, below which no partner makes it matter


@kernel
def _likely_nodes(cavities: tuple, grid: tuple) -> tuple[Array, Array]:
    """For each row: its first likely node and the one past its last, and the log of their sum."""
    (errors, variances), (z, noises, _) = cavities, grid
    spans, logs = np.empty((len(errors), 2), np.int64), np.empty(len(z))
    totals = np.empty(len(errors))
    for i in range(len(errors)):
        count = nodes_needed(z, noises, errors[i])
        for k in range(count):
            variance = variances[i] + noises[k]
            logs[k] = -(z[k] ** 2 + errors[i] ** 2 / variance + math.log(variance)) / 2
        top = logs[:count].max()
        likely = np.flatnonzero(logs[:count] > top + math.log(_UNLIKELY))
        spans[i, 0], spans[i, 1] = likely[0], likely[-1] + 1
        totals[i] = top + math.log(np.exp(logs[likely[0] : likely[-1] + 1] - top).sum())
    return spans, totals


@kernel
def _sum_pairs(
    pairs: Array, covariances: Array, moments: tuple, sites: tuple, cavities: tuple, grid: tuple
) -> float:
    (means, variances), (precision, pull), (z, noises, _) = moments, sites, grid
    spans, alone = _likely_nodes(cavities, grid)
    priors, total = np.exp(-(z**2) / 2), 0.0
    for p in range(len(pairs)):
        i, j, shared = pairs[p, 0], pairs[p, 1], covariances[p]
        # Take out the two factors, i's and then j's.
        kept = 1 - precision[i] * variances[i]
        force = (precision[i] * means[i] - pull[i]) / kept
        a, b, c = variances[i] / kept, shared / kept, variances[j] + precision[i] * shared**2 / kept
        first, second = means[i] + variances[i] * force, means[j] + shared * force
        kept = 1 - precision[j] * c
        if not kept > 0:
            continue
        force = (precision[j] * second - pull[j]) / kept
        first, second = first + b * force, second + c * force
        a, b, c = a + precision[j] * b**2 / kept, b / kept, c / kept
        together = 0.0
        for g in range(spans[i, 0], spans[i, 1]):
            own = a + noises[g]
            left, error = max(c - b**2 / own, 0.0), second - b * first / own
            lead, inner = -(z[g] ** 2 + first**2 / own) / 2 - alone[i] - alone[j], 0.0
            for k in range(spans[j, 0], spans[j, 1]):
                weight = 1 / (left + noises[k])
                inner += priors[k] * math.exp(lead - error**2 * weight / 2) * math.sqrt(weight)
            together += inner / math.sqrt(own)
        # The same for the normal factors: j's alone under this cavity, over j's under its own.
        normal = log_normaliser(-second, c, precision[j], pull[j])
        normal -= log_normaliser(cavities[0][j], cavities[1][j], precision[j], pull[j])
        if together > 0:
            total += math.log(together) - normal
    return total


def pair_correction(given: Given) -> float:
    """To the log evidence."""
    data, theta = given.prior.data, given.prior.theta
    pairs, count = data.near_rows, len(data.near_rows)
    places = np.repeat(np.arange(count), 2), data.site[pairs].ravel()
    sums = sparse.csr_array((np.ones(2 * count), places), (count, len(data.points)))
    own = given.factor.variances()[data.site[pairs]].sum(axis=1)
    covariances = (given.factor.forms(sums, np.zeros(count)) - own) / 2
    covariances += np.vecdot(*given.spread[pairs.T])
    grid = grid_of(given.prior.nugget, theta["tail"])
    return _sum_pairs(
        pairs, covariances, given.moments, tuple(given.sites), tuple(given.cavities), grid
    )
