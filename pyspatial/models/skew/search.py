"""The coordinates of maximum likelihood, and its starting point."""

from typing import Any

import numpy as np
from scipy import optimize

from pyspatial.arrays import Array
from pyspatial.errors import FitError
from pyspatial.models.skew.target import Objective, Target

_REACH = 7.0  # of a log, either side of its start
_STARTING_SKEWNESS = (-0.9, -0.25, 0.0, 0.25, 0.9)
_INDIFFERENCE = 2e-3  # in the log-likelihood


class Box:
    """The free scalars as logs, the skewness as its atanh, each between `low` and `high`."""

    def __init__(self, target: Target) -> None:
        self.parameters = target.parameters
        self.names = np.array(self.parameters.free_names, dtype=str)
        self._logged = ~np.isin(self.names, ["skewness", "threshold"])
        ends = [[*member.bounds, member.initial()] for member in self.parameters.free]
        low, high, self.start = self.point(np.reshape(ends, (-1, 3)).T)
        self.low = np.where(np.isfinite(low), low, self.start - _REACH)
        self.high = np.where(np.isfinite(high), high, self.start + _REACH)

    def point(self, natural: Array) -> Array:
        with np.errstate(all="ignore"):
            other = np.where(self.names == "skewness", np.arctanh(natural), natural)
            return np.where(self._logged, np.log(natural), other)

    def natural(self, point: Array) -> Array:
        other = np.where(self.names == "skewness", np.tanh(point), point)
        return np.where(self._logged, np.exp(point), other)

    def slope(self, point: Array) -> Array:
        """Of `natural`."""
        other = np.where(self.names == "skewness", np.cosh(point) ** -2, 1.0)
        return np.where(self._logged, np.exp(point), other)

    def values(self, point: Array) -> dict[str, Any]:
        natural = zip(self.parameters.free_names, self.natural(point), strict=True)
        return self.parameters.fixed | dict(natural)


def _climb(objective: Objective, start: Array, bounds: Array) -> Array:
    if not len(start):
        return start
    worst = 1e3 - objective.value(start)  # a finite wall, from which the line search can back away

    def descent(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point)
        return min(-value, worst), -gradient

    options = {"gtol": 0.01, "ftol": 1e-9, "maxfun": 80}
    return optimize.minimize(
        descent, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def approximate_maximum(target: Target, box: Box) -> tuple[Array, Array]:
    """The scalars and z that maximise the likelihood as propagation approximates it.

    The likelihood can have several modes in the skewness, so the search starts from several.
    """

    def height(point: Array) -> float:
        found = target.approximate(box.values(point), objective.ep_sites, profile=True)
        if found is None:
            return -np.inf
        return found.log_integral() + found.correction() - target.log_z(box.values(point))

    objective = Objective(target, box.values, profile=True)
    skewness, bounds = box.names == "skewness", np.column_stack([box.low, box.high])
    starts = [np.where(skewness, np.arctanh(level), box.start) for level in _STARTING_SKEWNESS]
    distinct = {tuple(np.clip(start, box.low, box.high)) for start in starts}
    best = max((_climb(objective, np.array(x), bounds) for x in sorted(distinct)), key=height)
    # The likelihood levels off as a variance tends to 0, so the climb stops short of such a bound.
    for i in range(len(best)):
        for end in bounds[i]:
            moved = np.where(np.arange(len(best)) == i, end, best)
            if height(moved) > height(best) - _INDIFFERENCE:
                best = moved
                break
    found = target.approximate(box.values(best), objective.ep_sites, profile=True)
    if found is None:
        raise FitError(
            "The likelihood cannot be computed near its maximum, which may not exist. "
            'Check the response, or fit with method="laplace".'
        )
    return best, found.mean[target.sites.size :]
