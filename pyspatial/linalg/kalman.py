"""Kalman recursions for scalar observations, on several columns of data at once.

The model is y_i = F_i'x_t(i) + noise and x_t = G x_(t-1) + noise, with rows in order of time.
Extra columns carry regressors and unknown initial states through the same filter (de Jong 1991).
"""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import compiled


@compiled()
def run_filter(
    times: Array,
    loadings: Array,
    data: Array,
    error_variance: float,
    transition: Array,
    noise: Array,
    mean: Array,
    covariance: Array,
    kept: int,
) -> tuple[Array, Array, Array, Array, Array]:
    """One-step errors, their variances and the gains, by row.

    Also the states' means and covariances after the rows of each of the first `kept` times.
    """
    count, size = loadings.shape
    errors, variances, gains = np.empty_like(data), np.empty(count), np.empty((count, size))
    means, covariances = np.empty((kept, size, data.shape[1])), np.empty((kept, size, size))
    mean, covariance, i = mean.copy(), covariance.copy(), 0
    for time in range(max(kept, times[-1] + 1)):
        while i < count and times[i] == time:
            reach = covariance @ loadings[i]
            variances[i] = loadings[i] @ reach + error_variance
            for c in range(data.shape[1]):
                errors[i, c] = data[i, c]
                for j in range(size):
                    errors[i, c] -= loadings[i, j] * mean[j, c]
            for j in range(size):
                gains[i, j] = reach[j] / (variances[i] + 1e-300)
                for c in range(data.shape[1]):
                    mean[j, c] += gains[i, j] * errors[i, c]
                for k in range(j + 1):
                    covariance[j, k] -= gains[i, j] * reach[k]
                    covariance[k, j] = covariance[j, k]
            i += 1
        if time < kept:
            for j in range(size):
                for c in range(data.shape[1]):
                    means[time, j, c] = mean[j, c]
                for k in range(size):
                    covariances[time, j, k] = covariance[j, k]
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T
        for j in range(size):
            covariance[j, j] += noise[j]
    return errors, variances, gains, means, covariances


@compiled()
def _run_backward(
    times: Array,
    loadings: Array,
    transition: Array,
    errors: Array,
    variances: Array,
    gains: Array,
    pulls: Array,
    informations: Array,
) -> None:
    """Fill the zeroed `pulls` and `informations`: what later rows say about each time's states."""
    size, columns = pulls.shape[1:]
    pull, information, i = pulls[-1].copy(), informations[-1].copy(), len(times) - 1
    for time in range(len(pulls) - 1, 0, -1):
        while i >= 0 and times[i] == time:
            row, gain = loadings[i], gains[i]
            reach, known = information @ gain, gain @ pull
            total = 1 / variances[i] + gain @ reach
            for j in range(size):
                for c in range(columns):
                    pull[j, c] += row[j] * (errors[i, c] / variances[i] - known[c])
                for k in range(size):
                    information[j, k] += row[j] * (total * row[k] - reach[k]) - reach[j] * row[k]
            i -= 1
        pull, information = transition.T @ pull, transition.T @ information @ transition
        for j in range(size):
            for c in range(columns):
                pulls[time - 1, j, c] = pull[j, c]
            for k in range(size):
                informations[time - 1, j, k] = (information[j, k] + information[k, j]) / 2
        information = informations[time - 1].copy()


def smooth(
    times: Array, loadings: Array, transition: Array, filtered: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The states' means and covariances given every row, from the output of `run_filter`."""
    errors, variances, gains, means, covariances = filtered
    pulls, informations = np.zeros_like(means), np.zeros_like(covariances)
    arrays = map(np.ascontiguousarray, (loadings, transition))
    _run_backward(times, *arrays, errors, variances, gains, pulls, informations)
    return means + covariances @ pulls, covariances - covariances @ informations @ covariances


@compiled()
def recursive_residuals(rows: Array, regressors: int, floors: Array) -> tuple[Array, Array, Array]:
    """Regress the later columns on the first `regressors`, one row at a time, by Givens rotations.

    Returns each row's standardised error given the earlier rows; the ratio of its sd with known
    coefficients to that with estimated ones, which is 0 while they cannot predict it; and the
    triangular factor. An entry below its column's floor counts as zero until that column is used.
    """
    rows, triangle = rows.copy(), np.zeros((regressors, rows.shape[1]))
    ratios = np.ones(len(rows))
    for i in range(len(rows)):
        for j in range(regressors):
            if triangle[j, j] == 0 and abs(rows[i, j]) <= floors[j]:
                continue
            length = np.hypot(triangle[j, j], rows[i, j])
            cos, sin = triangle[j, j] / length, rows[i, j] / length
            for k in range(j, rows.shape[1]):
                above, own = triangle[j, k], rows[i, k]
                triangle[j, k], rows[i, k] = cos * above + sin * own, cos * own - sin * above
            ratios[i] *= cos
    return rows[:, regressors:], ratios, triangle
