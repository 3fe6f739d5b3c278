"""Sequential simulation inside a rectangle. Particles are the columns of a matrix of states."""

import math

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.rectangle_interval import LOG_ROOT_2PI, draw, kernel, log_mass

POINT_BITS = 30
_RESAMPLE_EVERY = 8


@kernel
def _uniform(bits: int) -> float:
    return (bits + 0.5) / (1 << POINT_BITS)


@kernel
def _move(states: Array, scores: Array, form: tuple, t: int, width: int, work: Array) -> None:
    _, scale, gain, transition = form
    for m in range(len(scores)):
        work[0, m], work[1, m] = states[0, m], (scores[m] - states[0, m]) / scale[t]
    for i in range(width):
        phi, k = transition[t, i], gain[t, i]
        for m in range(len(scores)):
            work[2, m] = states[i + 1, m] + phi * work[0, m] + k * work[1, m]
        for m in range(len(scores)):
            states[i, m] = work[2, m]


@kernel
def _normalise(log_weights: Array, weights: Array) -> tuple[float, float]:
    """Fill in weights that average 1. Returns the log of their old mean, and their mean square."""
    top, total, squares = -np.inf, 0.0, 0.0
    for value in log_weights:
        top = max(top, value)
    for m in range(len(weights)):
        weights[m] = math.exp(log_weights[m] - top)
        total += weights[m]
    for m in range(len(weights)):
        weights[m] *= len(weights) / total
        squares += weights[m] ** 2
    return top + np.log(total / len(weights)), squares / len(weights)


@kernel
def _resample(states: Array, width: int, weights: Array, u: float, parents: Array) -> None:
    """Systematic resampling."""
    parent, reached = 0, weights[0]
    for m in range(len(weights)):
        while reached < m + u and parent < len(weights) - 1:
            parent += 1
            reached += weights[parent]
        parents[m] = parent
    for i in range(width):
        old = states[i].copy()
        for m in range(len(weights)):
            states[i, m] = old[parents[m]]


@kernel
def simulate(
    form: tuple,
    bounds: tuple,
    sites: tuple,
    ahead: tuple,
    points: Array,
    shifts: Array,
    path: Array,
) -> Array:
    """For each block, the log of an unbiased estimate of its probability over that of its sites.

    Each Z[t] is drawn within its interval, given the earlier draws and the later sites. `points`
    are quasi-random bits, and `shifts` two random words for each t. Unless `path` is empty, it is
    filled with one particle, chosen by weight.
    """
    starts, _, gain, _ = form
    (lower, upper), (location, noise), (offset, slope, variance) = bounds, sites, ahead
    rank, count = gain.shape[1], points.shape[1]
    longest = np.max(starts[1:] - starts[:-1]) if len(path) else 1
    scores = np.empty((longest, count))
    parents = np.empty((longest, count), np.int32)
    resampled = np.zeros(longest, np.bool_)
    states, work = np.zeros((rank + 1, count)), np.empty((3, count))
    log_weights, weights, means = np.empty(count), np.empty(count), np.empty(count)
    estimates = np.zeros(len(starts) - 1)
    for block in range(len(estimates)):
        start, end = starts[block], starts[block + 1]
        states[: min(rank, end - start) + 1] = 0.0
        log_weights[:] = 0.0
        for t in range(start, end):
            width, kept = min(rank, end - t - 1), min(t - start, longest - 1)
            if lower[t] == upper[t]:
                scores[kept] = lower[t]
            else:
                means[:] = offset[t]
                for i in range(min(rank, end - t)):
                    for m in range(count):
                        means[m] += slope[t, i] * states[i, m]
                sd, total = np.sqrt(variance[t]), variance[t] + noise[t]
                estimates[block] += LOG_ROOT_2PI + 0.5 * np.log(total)
                column = (t - start) % len(points)
                for m in range(count):
                    u = _uniform(points[column, m] ^ shifts[0, t])
                    x, log_p = draw((lower[t] - means[m]) / sd, (upper[t] - means[m]) / sd, u)
                    scores[kept, m] = means[m] + sd * x
                    log_weights[m] += log_p + 0.5 * (location[t] - means[m]) ** 2 / total
            _move(states, scores[kept], form, t, width, work)
            resampled[kept] = False
            if width and (t - start + 1) % _RESAMPLE_EVERY == 0:
                log_mean, mean_square = _normalise(log_weights, weights)
                if mean_square > 2:
                    _resample(states, width, weights, _uniform(shifts[1, t]), parents[kept])
                    estimates[block] += log_mean
                    log_weights[:] = 0.0
                    resampled[kept] = True
        estimates[block] += _normalise(log_weights, weights)[0]
        if len(path):
            goal = count * _uniform(shifts[1, end - 1])
            chosen = 0
            while goal > weights[chosen] and chosen < count - 1:
                goal -= weights[chosen]
                chosen += 1
            for t in range(end - 1, start - 1, -1):
                chosen = parents[t - start, chosen] if resampled[t - start] else chosen
                path[t] = scores[t - start, chosen]
    return estimates


@kernel
def filter_tails(form: tuple, lower: Array, upper: Array, points: Array, shifts: Array) -> Array:
    """log P(Z[t] < lower[t]) and log P(Z[t] > upper[t]), given the earlier intervals; and log P of
    the interval itself, which is minus infinity for a point."""
    starts, scale, gain, _ = form
    (n, rank), count = gain.shape, points.shape[1]
    states, work = np.zeros((rank + 1, count)), np.empty((3, count))
    log_weights, weights, scores = np.empty(count), np.empty(count), np.empty(count)
    below, above, parents = np.empty(count), np.empty(count), np.empty(count, np.int32)
    tails = np.empty((3, n))
    for block in range(len(starts) - 1):
        start, end = starts[block], starts[block + 1]
        states[: min(rank, end - start) + 1] = 0.0
        log_weights[:] = 0.0
        for t in range(start, end):
            width, point = min(rank, end - t - 1), lower[t] == upper[t]
            for m in range(count):
                a, b = (lower[t] - states[0, m]) / scale[t], (upper[t] - states[0, m]) / scale[t]
                below[m] = log_weights[m] + log_mass(-np.inf, a)
                above[m] = log_weights[m] + log_mass(b, np.inf)
                u = _uniform(points[(t - start) % len(points), m] ^ shifts[0, t])
                x, log_p = (a, -0.5 * a * a) if point else draw(a, b, u)
                scores[m] = states[0, m] + scale[t] * x
                log_weights[m] += log_p
            tails[0, t] = _normalise(below, weights)[0] if lower[t] > -np.inf else -np.inf
            tails[1, t] = _normalise(above, weights)[0] if upper[t] < np.inf else -np.inf
            log_mean, mean_square = _normalise(log_weights, weights)
            tails[2, t] = -np.inf if point else log_mean
            for m in range(count):
                log_weights[m] -= log_mean
            _move(states, scores, form, t, width, work)
            if mean_square > 2:
                _resample(states, width, weights, _uniform(shifts[1, t]), parents)
                log_weights[:] = 0.0
    return tails


@kernel
def colour(form: tuple, innovations: Array) -> Array:
    """Z from independent standard normals."""
    starts, scale, gain, transition = form
    scores, state = np.empty(len(scale)), np.zeros(gain.shape[1] + 1)
    for block in range(len(starts) - 1):
        state[:] = 0.0
        for t in range(starts[block], starts[block + 1]):
            level = state[0]
            scores[t] = level + scale[t] * innovations[t]
            for i in range(min(gain.shape[1], starts[block + 1] - t - 1)):
                state[i] = transition[t, i] * level + state[i + 1] + gain[t, i] * innovations[t]
    return scores
