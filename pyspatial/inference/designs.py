"""Sets of points at which to evaluate the posterior of the hyperparameters."""

from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import optimize, special

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import kernel

CCD_RADIUS = 1.1  # times the root of the dimension
_CLOSE_ENOUGH = 0.01  # of a probe's standardised mean or variance
_SLACK = 0.003  # how much a calibration may miss, for each unit of its strain


@cache
def _corners(dimension: int) -> Array:
    """A two-level design of resolution V: Walsh columns of which no four multiply to one."""
    columns: list[int] = []
    aliased, candidate = {0}, 0
    while len(columns) < dimension:
        candidate += 1
        if candidate not in aliased:
            aliased |= {candidate, *(candidate ^ a for a in columns)}
            aliased |= {candidate ^ a ^ b for a, b in combinations(columns, 2)}
            columns.append(candidate)
    runs = np.arange(1 << columns[-1].bit_length())
    return 1.0 - 2.0 * (np.bitwise_count(runs[:, None] & np.array(columns)) % 2)


def central_composite(dimension: int) -> Array:
    """The centre, then the axial points, then the corners, all on the unit sphere."""
    axes = np.eye(dimension)
    corners = [_corners(dimension) / np.sqrt(dimension)] if dimension > 1 else []
    return np.vstack([np.zeros(dimension), axes, -axes, *corners])


@kernel
def _approach(candidates: Array, point: Array, squares: Array, nearest: Array) -> None:
    """Lower the `nearest` squared distance of each column of `candidates` to that from `point`."""
    for i in range(len(squares)):
        squares[i] = 0.0
    for j in range(len(point)):
        row, centre = candidates[j], point[j]
        for i in range(len(squares)):
            squares[i] += (row[i] - centre) * (row[i] - centre)
    for i in range(len(squares)):
        nearest[i] = min(nearest[i], squares[i])


def farthest_points(candidates: Array, merit: Array, taken: Array, count: int) -> Array:
    """Indices of candidates, each in turn the best by merit times distance from those taken."""
    columns, chosen = np.ascontiguousarray(candidates.T), []
    squares, nearest = np.full((2, len(candidates)), np.inf)
    for point in np.ascontiguousarray(taken):
        _approach(columns, point, squares, nearest)
    for _ in range(count):
        chosen.append((merit * nearest).argmax())
        _approach(columns, candidates[chosen[-1]].copy(), squares, nearest)
    return np.array(chosen)


def matching_weights(
    points: Array, cloud: Array, cloud_weights: Array, plausible: Array, gaps: Array
) -> Array:
    """Weights, most of them zero, under which `points` have the low moments of the cloud, and each
    column of `gaps` averages zero.

    Where there is a choice, points with higher `plausible`, in (0, 1], are preferred.
    """
    mean = cloud_weights @ cloud
    sd = np.sqrt(cloud_weights @ (cloud - mean) ** 2)
    size = len(mean)
    degrees = range({1: 8, 2: 5, 3: 3}.get(size, 2) + 1)
    terms = [x for k in degrees for x in combinations_with_replacement(range(size), k)]
    terms += [(j,) * k for j in range(size) for k in (3, 4) if k not in degrees]
    importance = np.array([[1e3, 100, 30, 1, 0.3, 0.03, 0.01, 1e-3, 3e-4][len(x)] for x in terms])

    def features(values: Array) -> Array:
        columns = np.ascontiguousarray(((values - mean) / sd).T)
        made: dict[tuple[int, ...], Array] = {(): np.ones(len(values))}
        for term in terms[1:]:
            made[term] = made[term[:-1]] * columns[term[-1]]
        return importance[:, None] * np.array([*made.values()])

    system = np.vstack([features(points), -0.01 * np.log(plausible)])
    wanted = np.append(features(cloud) @ cloud_weights, 0)
    # Each condition costs a point, so only the gaps that stay open are added.
    held = np.zeros(gaps.shape[1], bool)
    while True:
        rows, sides = np.vstack([system, 30 * gaps.T[held]]), np.pad(wanted, (0, held.sum()))
        weights = _nnls(rows, sides)
        weights = weights / weights.sum()
        misses = np.where(held, 0, np.abs(weights @ gaps))
        if misses.max(initial=0) < _CLOSE_ENOUGH:
            return weights
        held |= misses > max(_CLOSE_ENOUGH, misses.max() / 2) * 0.999


def _nnls(rows: Array, sides: Array) -> Array:
    """Even weights where the solver gives up, which the caller's own measure of the gaps shows."""
    try:
        weights = optimize.nnls(rows, sides, maxiter=100 * rows.shape[1])[0]
    except RuntimeError:
        return np.ones(rows.shape[1])
    return weights if weights.any() else np.ones(rows.shape[1])


def calibrated_sample(weights: Array, gaps: Array, count: int) -> tuple[Array, Array]:
    """About `count` of many weighted points, with new weights under which each column of `gaps`
    still averages zero. Points with large gaps are taken more often, and weigh less.
    """
    stress = np.sqrt(1 + np.mean(gaps**2, axis=1))
    order = np.argsort(stress)
    below = np.cumsum((weights * stress)[order])
    picks = order[np.searchsorted(below, below[-1] * (np.arange(count) + 0.5) / count)]
    chosen, copies = np.unique(picks, return_counts=True)
    base, gaps = np.log(copies / stress[chosen]), gaps[chosen]

    def strain(slopes: Array) -> tuple[float, Array]:
        logs = base + gaps @ slopes
        value = special.logsumexp(logs) + _SLACK * slopes @ slopes / 2
        return value, special.softmax(logs) @ gaps + _SLACK * slopes

    def curvature(slopes: Array) -> Array:
        shares = special.softmax(base + gaps @ slopes)
        centred = gaps - shares @ gaps
        return (centred.T * shares) @ centred + _SLACK * np.eye(len(slopes))

    start = np.zeros(gaps.shape[1])
    slopes = optimize.minimize(strain, start, jac=True, hess=curvature, method="trust-exact").x
    return chosen, special.softmax(base + gaps @ slopes)
