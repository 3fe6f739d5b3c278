"""Many intervals at once, each under a normal distribution of its own."""

import math

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.rectangle_interval import draw, kernel, moments
from pyspatial.linalg.rectangle_sweeps import site

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_DEPTH = 30.0  # below the highest log density in an interval, where its integral is cut off


@kernel
def matched_sites(lower: Array, upper: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The location and noise of each."""
    location, noise = np.empty(len(lower)), np.empty(len(lower))
    for i in range(len(lower)):
        location[i], noise[i] = site(lower[i], upper[i], mean[i], variance[i])
    return location, noise


@kernel
def hermite_means(lower: Array, upper: Array, mean: Array, variance: Array, last: int) -> Array:
    """The mean of each Hermite polynomial up to `last`, of each standardised truncated normal."""
    means = np.zeros((last + 1, len(lower)))
    for i in range(len(lower)):
        sd = math.sqrt(variance[i])
        a, b = (lower[i] - mean[i]) / sd, (upper[i] - mean[i]) / sd
        centre, spread, _ = moments(a, b)
        peak = min(max(a, 0.0), b)
        reach = math.sqrt(peak**2 + 2 * _DEPTH)
        a, b, scale = max(a, -reach), min(b, reach), 1 / math.sqrt(spread)
        for j in range(len(_NODES)):
            x = a + (b - a) * (_NODES[j] + 1) / 2
            before, term = 0.0, _WEIGHTS[j] * math.exp((peak - x) * (peak + x) / 2)
            for order in range(last + 1):
                means[order, i] += term
                before, term = term, (x - centre) * scale * term - order * before
        for order in range(last, -1, -1):
            means[order, i] /= means[0, i]
    return means


@kernel
def truncated(lower: Array, upper: Array, mean: Array, variance: Array, shares: Array) -> Array:
    """The quantiles at a row of `shares` for each."""
    values = np.empty(shares.shape)
    for i in range(len(lower)):
        sd = math.sqrt(variance[i])
        a, b = (lower[i] - mean[i]) / sd, (upper[i] - mean[i]) / sd
        for j in range(shares.shape[1]):
            values[i, j] = mean[i] + sd * draw(a, b, min(max(shares[i, j], 1e-15), 1 - 1e-15))[0]
    return values


@kernel
def filtered_sites(
    members: Array, root: Array, old_noise: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """The mean and variance of each Z given the sites of its earlier neighbours, and the noise of
    its own site. `root` is that of Z plus errors whose variances are `old_noise`.
    """
    count, last = members.shape[0], members.shape[1] - 1
    mean, variance = np.zeros(count), np.empty(count)
    location, noise = np.zeros(count), np.empty(count)
    for i in range(count):
        for a in range(last):
            mean[i] -= root[i, a] * location[members[i, a]] / root[i, last]
        variance[i] = 1 / root[i, last] ** 2 - old_noise[i]
        location[i], noise[i] = site(lower[i], upper[i], mean[i], variance[i])
    return mean, variance, noise
