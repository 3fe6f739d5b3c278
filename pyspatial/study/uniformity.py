"""A test that ranks are uniform, by their distribution function (Säilynoja et al. 2022).

Of n uniform ranks among `size` values, the count below k is binomial(n, k / size). The statistic
is the smallest two-sided tail probability over k. Its null distribution is computed exactly.
"""

import numpy as np
from scipy import stats

from pyspatial.arrays import Array


def counts_below(ranks: Array, size: int) -> Array:
    """For k = 1, ..., size - 1."""
    return np.cumsum(np.bincount(ranks, minlength=size))[:-1]


def _tails(n: int, size: int) -> Array:
    """The two-sided tail probability of each count (columns) at each k (rows)."""
    count, share = np.arange(n + 1), np.arange(1, size)[:, None] / size
    return 2 * np.minimum(stats.binom.cdf(count, n, share), stats.binom.sf(count - 1, n, share))


def _chance_of_leaving(inside: Array) -> float:
    """That some count is not `inside`. Counts are a Poisson process, given its total."""
    size, n = len(inside) + 1, inside.shape[1] - 1
    step = np.trim_zeros(stats.poisson.pmf(np.arange(n + 1), n / size), "b")
    mass = np.ones(1)
    for allowed in inside:
        mass = np.pad(np.convolve(mass, step), (0, n))[: n + 1] * allowed
    return float(1 - np.convolve(mass, step)[n] / stats.poisson.pmf(n, n))


def p_value(ranks: Array, size: int) -> float:
    """`ranks` are whole numbers from 0 to size - 1."""
    tails = _tails(len(ranks), size)
    least = tails[np.arange(size - 1), counts_below(ranks, size)].min()
    if least < 1e-11:  # past the precision of the recursion; this is an upper bound
        return float((size - 1) * least)
    return float(np.clip(_chance_of_leaving(tails > least * (1 + 1e-9)), 0, 1))


def band(n: int, size: int, level: float) -> tuple[Array, Array]:
    """Limits that all of `counts_below` keep to with probability at least 1 - level."""
    tails, low, high = _tails(n, size), level / size, 1.0
    for _ in range(14):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if _chance_of_leaving(tails > middle) > level else (middle, high)
    inside = tails > low
    return inside.argmax(axis=1), n - inside[:, ::-1].argmax(axis=1)
