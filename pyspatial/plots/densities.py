"""Smooth densities of draws, by penalised Poisson regression on a fine histogram.

The penalty is on third differences of the log density (Eilers and Marx 1996). It leaves a normal,
half-normal or exponential shape as it is, so unlike a kernel it has no bias at a bound. Its weight
maximises the marginal likelihood, so a second mode that the draws support is kept.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyspatial.arrays import Array

UNBOUNDED = (-math.inf, math.inf)
_BINS, _MOST_BINS = 160, 1000
_PEAK_SHARE, _PEAK_BINS = 0.1, 2  # the densest tenth of the draws gets at least so many bins
_TAIL = 0.001  # left out at each end, where single draws would stretch the axis
_MARGIN = 0.08  # of the range, in which the curve falls away or reaches a near bound
_MOST_EVIDENCE = 1000  # draws correlate, and more would let that noise show as bumps
_LONG_TAIL = 15  # the top of the range over the median, beyond which a linear axis hides the bulk
_SKEWED = 2  # the upper half of the range over the lower, beyond which wider bins are tried
_ORDER = 3
_WEIGHTS = np.logspace(8, -1, 13)  # from a parabola to nearly the histogram
_FLOOR = 1e-3  # added to each count, so that the log density of an empty stretch stays finite
_MOST_STEPS, _LARGEST_STEP, _CONVERGED = 30, 3.0, 1e-2  # of Newton's method, in the log density


class Density(NamedTuple):
    """`heights` are per unit of `x`, or of its logarithm if `is_logarithmic`."""

    x: Array
    heights: Array
    is_logarithmic: bool

    def per_unit(self, at: Array) -> Array:
        """Between zero and the smallest logarithmic draws, the density is not known."""
        heights = self.heights / self.x if self.is_logarithmic else self.heights
        return np.interp(at, self.x, heights, left=np.nan if self.is_logarithmic else 0, right=0)


class _Smooth(NamedTuple):
    """`score` is the log marginal likelihood, by which two sets of bins are compared."""

    x: Array
    heights: Array
    score: float


def smooth_density(draws: Array, bounds: tuple[float, float] = UNBOUNDED) -> Density:
    """Draws that hardly vary have no density, and give a single point."""
    low, median, high = np.quantile(draws, [_TAIL, 0.5, 1 - _TAIL])
    if high - low <= _BINS**2 * np.spacing(abs(median)):
        return Density(np.array([median]), np.ones(1), False)
    evidence = min(len(np.unique(draws)), _MOST_EVIDENCE)  # a repeated draw tells nothing new
    is_positive = bounds[0] >= 0 and draws.min() > 0
    if is_positive and high > _LONG_TAIL * median:
        with np.errstate(divide="ignore"):
            ends = _ends(np.log(low), np.log(high), np.log(bounds))
        found = _binned(np.log(draws), evidence, *ends)
        return Density(np.exp(found.x), found.heights, True)
    start, end = _ends(low, high, bounds)
    fits = [_binned(draws, evidence, start, end)]
    if high - median > _SKEWED * (median - low):
        origin = start - max((median - start) / 2, (end - start) / _MOST_BINS)
        fits.append(_in_widening_bins(draws, evidence, start, end, origin))
    best = max(fits, key=lambda fit: fit.score)
    return Density(best.x, best.heights, False)


def _in_widening_bins(
    draws: Array, evidence: int, start: float, end: float, origin: float
) -> _Smooth:
    """They resolve the steep side of a skewed density, and leave no ripples in its tail."""
    logs = np.log(np.clip(draws, (origin + start) / 2, None) - origin)
    x, heights, score = _binned(logs, evidence, np.log(start - origin), np.log(end - origin))
    inside = (draws >= start) & (draws <= end)
    log_jacobian = evidence * np.mean(logs * inside)
    return _Smooth(
        np.clip(origin + np.exp(x), start, end), heights / np.exp(x), score - log_jacobian
    )


def _ends(low: float, high: float, bounds: Any) -> tuple[float, float]:
    margin = _MARGIN * (high - low)
    return max(low - margin, min(bounds[0], low)), min(high + margin, max(bounds[1], high))


def _binned(draws: Array, evidence: int, start: float, end: float) -> _Smooth:
    """The edges of equal bins, and the smooth density at each. The draws count as `evidence`."""
    ordered, count = np.sort(draws), math.ceil(_PEAK_SHARE * len(draws))
    peak = np.min(ordered[count:] - ordered[:-count]) / (end - start)
    bins = max(_BINS, int(_PEAK_BINS / max(peak, _PEAK_BINS / _MOST_BINS)))
    counts, edges = np.histogram(draws, bins, (start, end))
    counts, width = counts * evidence / len(draws), edges[1] - edges[0]
    score, logs = _smoothed_logs(counts + _FLOOR)
    logs = np.pad(logs, 1, "reflect", reflect_type="odd")
    heights = np.exp((logs[1:] + logs[:-1]) / 2) / (evidence * width)
    return _Smooth(edges, heights, score - counts.sum() * np.log(width))


def _smoothed_logs(counts: Array) -> tuple[float, Array]:
    """The log marginal likelihood and the log expected counts, at the best weight."""
    size, stencil = len(counts), np.diff(np.eye(_ORDER + 1), _ORDER)[:, 0]
    differences = sparse.diags_array(
        stencil, offsets=range(_ORDER + 1), shape=(size - _ORDER, size)
    )
    penalty = (differences.T @ differences).tocsr()
    bands = np.array([np.pad(penalty.diagonal(k), (k, 0)) for k in range(_ORDER, -1, -1)])
    logs, fits = np.full(size, np.log(counts.mean())), []
    for weight in _WEIGHTS:
        for _ in range(_MOST_STEPS):
            curvature = weight * bands
            curvature[-1] += np.exp(logs) + _FLOOR
            root = linalg.cholesky_banded(curvature)
            slope = counts - np.exp(logs) - weight * (penalty @ logs)
            step = linalg.cho_solve_banded((root, False), slope)
            if np.abs(step).max() < _CONVERGED:
                break
            logs = logs + step / max(1, step.max() / _LARGEST_STEP)
        roughness = weight * np.sum(np.diff(logs, _ORDER) ** 2)
        likelihood = counts @ logs - np.exp(logs).sum() - roughness / 2
        simplicity = (size - _ORDER) * np.log(weight) / 2 - np.log(root[-1]).sum()
        fits.append((likelihood + simplicity, logs))
    return max(fits, key=lambda fit: fit[0])
