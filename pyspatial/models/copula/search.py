"""Where the search for a maximum starts: the fit under independence, then likely correlations."""

import numpy as np
from scipy import optimize, special

from pyspatial.arrays import Array
from pyspatial.components.families.tweedie import Tweedie
from pyspatial.errors import FitError
from pyspatial.models.copula.layouts import Series
from pyspatial.models.copula.likelihood import Likelihood
from pyspatial.models.copula.objective import Height, Maximum, Objective, rough_residuals

_RIVALS = 3  # maxima that are climbed in full
_RIVAL_GAP = 4.0  # in the rough log likelihood
_SCAN_STEP = 0.05  # in the log range; a spherical kernel's maxima are seldom closer
_MOST_STEPS = 60  # each way
_SCAN_DEPTH = 8.0  # so far below the highest point, a scan ends
_MOST_PEAKS = 6


def _first_guess(likelihood: Likelihood) -> Array:
    """By least squares and moments."""
    space, rows, family = likelihood.space, likelihood.rows, likelihood.space.family
    u = space.coordinates.initial()
    u[: space.n_linear], residuals = rough_residuals(likelihood)
    own = family.matching(residuals.var() or 1.0)
    if isinstance(family, Tweedie):
        own = (rows.y.var() or 1.0) / (rows.y.mean() or 1.0) ** 1.5  # at a middling power
    if rows.dispersion.shape[1]:
        goal = np.log(own) - rows.dispersion @ space.coefficient_mean[space.dispersion]
        design = rows.dispersion @ space.coefficient_root[space.dispersion]
        u[: space.n_linear] += np.linalg.lstsq(design, goal)[0]
    elif space.n_marginal > space.n_linear and family.has_dispersion:
        member = space.coordinates.free[space.n_linear]
        if member.name == family.names[0] and member.bounds[0] < own < member.bounds[1]:
            u[space.n_linear] = member.unconstrain(own)
    return u


def _likely_correlations(likelihood: Likelihood, u: Array) -> list[Array]:
    """Starts, the best first, judged with each interval replaced by its site under independence."""
    space, layout, first = likelihood.space, likelihood.layout, likelihood.space.n_marginal
    size = space.size - first
    if not size:
        return [u]
    rough = likelihood.rough(space.theta(u))

    def loss(tail: Array) -> float:
        theta = space.theta(np.append(u[:first], tail))
        if not space.is_valid(theta):
            return 1e30
        try:
            return -float(np.nan_to_num(rough(theta[space.correlation]), nan=-1e30))
        except np.linalg.LinAlgError:
            return 1e30

    rng, rugged = np.random.default_rng(0), isinstance(layout, Series)
    if size == 1:
        shifts = special.logit(np.linspace(0.05, 0.95, 7))[:, None]
    else:
        shifts = np.vstack([np.zeros(size), rng.standard_normal((40 if rugged else 10, size))])
    tails = u[first:] + shifts
    losses = np.array([loss(tail) for tail in tails])
    if losses.min() >= 1e30:  # some members are fixed, and leave little room for the others
        theta = space.theta(u)
        for name, value in space.draw_regions(rng, {}).items():
            theta[space.names.index(name)] = value
        return [space.unconstrain(theta)]
    if not rugged:
        return [np.append(u[:first], tails[losses.argmin()])]

    # An ARMA likelihood often has several maxima.
    limits, options = [(-7, 7)] * size, {"ftol": 1e-6, "maxiter": 30, "eps": 1e-6}
    ends = [
        optimize.minimize(loss, tail, method="L-BFGS-B", bounds=limits, options=options)
        for tail in tails[np.argsort(losses)[: 6 if layout.q else 1]]  # type: ignore[attr-defined]
    ]
    ends.sort(key=lambda end: end.fun)
    kept: list[Array] = []
    for end in ends:
        apart = all(np.abs(np.tanh(end.x / 2) - np.tanh(x / 2)).max() > 0.15 for x in kept)
        if apart and end.fun < ends[0].fun + _RIVAL_GAP:
            kept.append(end.x)
    return [np.append(u[:first], np.clip(tail, -4, 4)) for tail in kept[:_RIVALS]]


def _scanned_peaks(objective: Objective, start: Array) -> list[Array]:
    """The highest local maxima of the profile along the correlation's first parameter."""
    first = objective.space.n_marginal
    held, path, highest = objective.holding(first), {}, -np.inf
    for side in (1, -1):
        u, inverse = start, None
        for count in range(side < 0, _MOST_STEPS):
            u = np.where(np.arange(len(u)) == first, start + side * count * _SCAN_STEP, u)
            if (end := held.climb(u, inverse, tolerance=1e-2)) is None:
                break
            u, height, inverse = end
            path[side * count], highest = (height.value, u), max(highest, height.value)
            if height.value < highest - _SCAN_DEPTH:
                break
    points = [path[place] for place in sorted(path)]
    values = np.pad([value for value, _ in points], 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    return [points[j][1] for j in sorted(peaks, key=lambda j: -points[j][0])[:_MOST_PEAKS]]


def climbs(objective: Objective) -> list[tuple[Array, Height, Array]]:
    """The end of a climb from each likely start, the highest first."""
    likelihood = objective.likelihood
    u = _first_guess(likelihood)
    apart = Objective(likelihood, objective.posterior, correlated=False).climb(u, tolerance=1e-2)
    starts = _likely_correlations(likelihood, apart[0]) if apart else []
    ends = [end for start in starts if (end := objective.climb(start))]
    if not ends:
        raise FitError(
            "The likelihood cannot be computed at the starting values. Check that any Fixed or "
            "bounded priors suit the scale of the data."
        )
    if objective.space.has_many_maxima:
        peaks = _scanned_peaks(objective, ends[0][0])
        ends += [end for start in peaks if (end := objective.climb(start))]
    return sorted(ends, key=lambda end: -end[1].value)


def find_maxima(objective: Objective) -> list[Maximum]:
    """The highest maximum found, then any others."""
    ends = climbs(objective)
    drops = -np.diff([height.value for _, height, _ in ends], prepend=np.inf)
    return [objective.maximum(*end) for end, drop in zip(ends, drops, strict=True) if drop > 1e-3]
