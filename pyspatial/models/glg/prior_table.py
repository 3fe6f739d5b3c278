"""The free parameters' priors and transforms, in a form that kernels can read."""

import math
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameter
from pyspatial.linalg.compilation import kernel

_TRANSFORMS = ("identity", "log", "logit")
_IDENTITY, _LOG, _LOGIT = range(3)
_KNOTS = 2001
_REACH = 60.0  # from the prior's centre: in logs or logits, or else in the prior's sds
_LEAST_LOG_DENSITY = -1e12


class PriorTable(NamedTuple):
    """Cubic splines of the log density of each unconstrained coordinate, with a row for each."""

    knots: Array
    heights: Array
    slopes: Array
    transforms: Array
    bounds: Array


def _spline(member: Parameter) -> Array:
    def log_density(u: Array) -> Array:
        logs = member.log_prior(member.constrain(u)) + member.log_jacobian(u)
        return np.fmax(logs, _LEAST_LOG_DENSITY)

    low, centre, high = member.unconstrain(member.quantile(np.array([0.16, 0.5, 0.84])))
    scale, reach = (high - low) / 2, _REACH
    if member.transform == "identity":
        reach *= scale
    elif not scale < 1:
        scale, centre = 1.0, member.unconstrain(member.initial())
    knots = centre + scale * np.sinh(np.linspace(-1, 1, _KNOTS) * np.arcsinh(reach / scale))
    step = np.gradient(knots) / 100
    slopes = (log_density(knots + step) - log_density(knots - step)) / (2 * step)
    return np.array([knots, log_density(knots), slopes])


def prior_table(members: tuple[Parameter, ...]) -> PriorTable:
    with np.errstate(all="ignore"):
        splines = np.array([_spline(member) for member in members]).reshape(-1, 3, _KNOTS)
    knots, heights, slopes = np.ascontiguousarray(splines.swapaxes(0, 1))
    return PriorTable(
        knots,
        heights,
        slopes,
        np.array([_TRANSFORMS.index(member.transform) for member in members], np.int64),
        np.array([member.bounds for member in members], float).reshape(-1, 2),
    )


@kernel
def constrain(table: PriorTable, j: int, u: float) -> tuple[float, float]:
    """The value, and its slope in `u`."""
    low, high = table.bounds[j, 0], table.bounds[j, 1]
    if table.transforms[j] == _LOG:
        return low + math.exp(u), math.exp(u)
    if table.transforms[j] == _LOGIT:
        share = 1 / (1 + math.exp(-u))
        return low + (high - low) * share, (high - low) * share * (1 - share)
    return u, 1.0


@kernel
def log_prior(table: PriorTable, j: int, u: float) -> tuple[float, float]:
    """With its slope."""
    knots = table.knots[j]
    if not knots[0] < u < knots[-1]:
        return -math.inf, 0.0
    k = np.searchsorted(knots, u) - 1
    width, left, right = knots[k + 1] - knots[k], table.slopes[j, k], table.slopes[j, k + 1]
    chord, gap = (table.heights[j, k + 1] - table.heights[j, k]) / width, u - knots[k]
    second, third = (3 * chord - 2 * left - right) / width, (left + right - 2 * chord) / width**2
    height = table.heights[j, k] + gap * (left + gap * (second + gap * third))
    return height, left + gap * (2 * second + 3 * gap * third)
