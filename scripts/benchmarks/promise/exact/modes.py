"""A search for every mode of the parameters' posterior."""

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

# In prior sds. Data can overrule a prior by far, but only toward large values.
LOWEST, HIGHEST = -7.0, 30.0
DIFFERENCE = 1e-3
# A mode this far below the best in log density has no mass, however wide it is.
NEGLIGIBLE = 25.0
SCREENED, SCREEN_SD, NEIGHBOURS, MOST_PEAKS = 200, 2.2, 4, 6


def _starts(target, height, rng):
    """The prior's median, each parameter high with the others low and the reverse, and those of
    some wide random points that are higher than their neighbours.
    """
    count, leading = len(target.space.names), getattr(target, "leading_start", [])

    if len(leading):
        return [np.append(x, np.full(count, k)) for x in np.atleast_2d(leading) for k in (0, -1, 1)]
    traded = [3.5 * np.eye(count) - 2, 0.5 - 3 * np.eye(count)] if count > 1 else []
    screened = SCREEN_SD * rng.standard_normal((SCREENED, count))
    heights = height(screened)
    neighbours = KDTree(screened).query(screened, 1 + NEIGHBOURS)[1]
    peaks = np.flatnonzero(heights >= heights[neighbours].max(axis=1))
    best = peaks[np.argsort(-heights[peaks])[:MOST_PEAKS]]
    return np.vstack([np.zeros(count), screened[best], *traded])


def _climb(height, start, known):
    steps = DIFFERENCE * np.eye(len(start)) / 10

    def objective(u):
        found = height(np.vstack([u, u + steps]))
        if not np.isfinite(found).all():
            return 1e10, np.zeros(len(u))
        return -found[0], (found[0] - found[1:]) / steps[0, 0]

    def stop_at_known(u):
        if any(np.linalg.norm(u - mode) < 0.1 for mode in known):
            raise StopIteration

    options = {"maxfun": 60, "ftol": 1e-7, "gtol": 0.02}
    bounds = [(LOWEST, HIGHEST)] * len(start)
    found = optimize.minimize(
        objective, start, jac=True, bounds=bounds, options=options, callback=stop_at_known
    )
    return found.x, -found.fun


def _covariance(height, mode):
    """The inverse curvature, but nowhere wider than the prior."""
    size = len(mode)
    steps = 5 * DIFFERENCE * np.eye(size)
    first, second = np.triu_indices(size)
    along, across = steps[first] + steps[second], steps[first] - steps[second]
    bend = height(mode + along) + height(mode - along)
    bend -= height(mode + across) + height(mode - across)
    curvature = np.zeros((size, size))
    curvature[first, second] = np.nan_to_num(-bend / (2 * steps[0, 0]) ** 2, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(curvature, UPLO="U")
    return vectors / np.maximum(abs(values), 1) @ vectors.T


def find_modes(target, rng):
    """The centre and covariance of each mode that may have mass, highest first."""

    def height(u):
        found = target.smooth(u) + target.space.log_prior(u)
        return np.where(np.isnan(found), -np.inf, found)

    climbs = []
    for start in _starts(target, height, rng):
        climbs.append(_climb(height, start, [mode for mode, _ in climbs]))
    climbs.sort(key=lambda climb: -climb[1])
    modes = []
    for mode, top in climbs:
        repeated = any(
            np.linalg.norm(mode - x) < 0.15 or (mode - x) @ np.linalg.solve(spread, mode - x) < 1
            for x, spread in modes
        )
        if top > climbs[0][1] - NEGLIGIBLE and not repeated:
            modes.append((mode, _covariance(height, mode)))
    return modes
