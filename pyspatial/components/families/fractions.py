"""Tail probabilities over the density, by one continued fraction, so that none underflows.

functions/copula_margins.stan has the same mathematics.
"""

import math

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.rectangle_interval import kernel, quantile

UNBOUNDED = 1e20  # a beta distribution with this second shape is a gamma distribution
_MOST_TERMS = 100_000


@kernel
def beta_fraction(a: Array, b: Array, x: Array, y: Array, tolerance: float) -> tuple[Array, int]:
    """K in I_x(a, b) = x^a y^b / (B(a, b) K), with y = 1 - x; and the most terms that it took.

    This is the fraction of DiDonato and Morris. It converges quickly for x < (a + 1) / (a + b + 2).
    """
    values, most = np.ones(len(a)), 0
    for i in range(len(a)):
        p, q, u = a[i], b[i], x[i]
        if q == 0:  # there is no tail
            continue
        lead = p * y[i] - q * u + 1
        value = upper = p * lead / (p + 1)
        lower = 0.0
        for m in range(1, _MOST_TERMS):
            share = u / (p + 2 * m - 1)
            shared = m * (q - m) * share
            numerator = (p + m - 1) * (p + q + m - 1) * share * shared
            denominator = m + shared + (p + m) * (lead + m * (1 + y[i])) / (p + 2 * m + 1)
            lower = 1 / (denominator + numerator * lower)
            upper = denominator + numerator / upper
            value *= upper * lower
            if not abs(upper * lower - 1) > tolerance:
                most = max(most, m)
                break
        else:
            value = np.nan
        values[i] = value
    return values, most


@kernel
def walk_counts(goal: Array, log_zero: Array, slope: Array, level: Array, limit: Array) -> Array:
    """The least k with P(Y <= k) >= goal, where P(k) = P(k - 1) (slope + level / k).

    NaN where the walk would pass `limit`, which is negative for entries to skip.
    """
    counts = np.full(len(goal), np.nan)
    for i in range(len(goal)):
        mass = total = math.exp(log_zero[i])
        k = 0
        while k <= limit[i]:
            if total >= goal[i]:
                counts[i] = k
                break
            k += 1
            mass *= slope[i] + level[i] / k
            total += mass
    return counts


@kernel
def walk_means(
    centre: Array, sd: Array, log_zero: Array, slope: Array, level: Array, limit: int
) -> Array:
    """The sum over k of P(Y > k), for the counts of `walk_counts` with a normal score.

    NaN where the walk is too long, or reaches scores that a sum of masses cannot resolve.
    """
    means = np.full(len(centre), np.nan)
    for i in range(len(centre)):
        if not log_zero[i] > -600:
            continue
        mass = total = math.exp(log_zero[i])
        certain, mean = 0.5 * math.erfc((6 * sd[i] - centre[i]) / math.sqrt(2)), 0.0
        for k in range(1, limit):
            beyond = 1.0
            if total > certain:
                score = quantile(min(total, 1.0))
                beyond = 0.5 * math.erfc((score - centre[i]) / (sd[i] * math.sqrt(2)))
            mean += beyond
            ratio = slope[i] + level[i] / k
            if beyond < 1e-8 or ratio < 1e-14 * abs(slope[i]):
                means[i] = mean
                break
            if total > 1 - 1e-12:
                break
            mass *= ratio
            total += mass
    return means
