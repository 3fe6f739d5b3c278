"""Intervals of the skewness, each of which holds one mode of the posterior.

With many sites the posterior of the skewness often has three modes: a narrow one at zero, and one
toward each end. In between, the field's prior mean is higher at central sites than at outer ones,
which most data reject. A scan along the skewness finds the minima between the modes.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameter, Parameters
from pyspatial.inference.mode import find_mode
from pyspatial.models.skew.target import Objective, Target, longer_range

_KNOT_SPACING = 0.6  # in asinh(skewness / width of the mode at zero)
_SHALLOWEST_VALLEY = 0.3
_MANY_SITES = 40  # from here on the mode at zero always has a region to itself


@dataclass(frozen=True)
class Region:
    """`parameters` are cut to the region, which has this prior `mass`. `start` is near its mode."""

    parameters: Parameters
    mass: float
    start: Array


def _scan(target: Target, skewness: Parameter, knots: Array) -> tuple[Array, list[dict]]:
    """The log marginal density at each knot, and the mode of the other parameters there."""
    others = Parameters(member for member in target.parameters if member is not skewness)
    heights, modes = np.zeros(len(knots)), np.zeros((len(knots), len(others.free)))
    first, level = int(np.abs(knots).argmin()), {"skewness": 0.0}
    objective = Objective(target, lambda u: others.values(u) | level, others.log_prior)
    longer = longer_range(others)
    for i in [*range(first, len(knots)), *range(first - 1, -1, -1)]:
        level["skewness"], start = knots[i], others.initial()
        if i != first:  # at one skewness there can be a second mode, at a longer range
            start = max(modes[i - np.sign(i - first)], modes[first] + longer, key=objective.value)
        mode = find_mode(objective, start, tolerance=0.05)
        heights[i] = mode.value + np.linalg.slogdet(mode.covariance)[1] / 2
        modes[i] = mode.point
    values = [others.values(u) | {"skewness": knot} for u, knot in zip(modes, knots, strict=True)]
    return heights + skewness.log_prior(knots), values


def _cuts(knots: Array, heights: Array, sites: int) -> list[float]:
    """On each side of zero, the deepest valley."""
    left, right = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    depths, cuts = np.minimum(left, right) - heights, []
    for sign in (-1, 1):
        own, usual = np.where(sign * knots > 0, depths, 0), sign * 2.5 / math.sqrt(sites)
        if own.max() > _SHALLOWEST_VALLEY:
            cuts.append(float(knots[own.argmax()]))
        elif sites >= _MANY_SITES and knots[0] < usual < knots[-1]:
            cuts.append(usual)
    return cuts


def find_regions(target: Target) -> list[Region]:
    parameters = target.parameters
    skewness = next((member for member in parameters.free if member.name == "skewness"), None)
    if skewness is None:
        return [Region(parameters, 1.0, parameters.initial())]
    width = 0.7 / math.sqrt(target.sites.size)
    ends = np.arcsinh(skewness.quantile(np.array([0.01, 0.99])) / width)
    count = 2 * math.ceil(np.ptp(ends) / _KNOT_SPACING / 2) + 1
    knots = width * np.sinh(np.linspace(ends[0], ends[1], count))
    heights, modes = _scan(target, skewness, knots)
    edges = [skewness.bounds[0], *_cuts(knots, heights, target.sites.size), skewness.bounds[1]]
    cumulative, regions = skewness.prior.cdf(np.array(edges)), []
    for (low, high), mass in zip(pairwise(edges), np.diff(cumulative), strict=True):
        cut = replace(skewness, lower=low, upper=high)
        own = Parameters(cut if member is skewness else member for member in parameters)
        inside = np.clip(knots, low + 0.1 * (high - low), high - 0.1 * (high - low))
        best = np.argmax(np.where((low <= knots) & (knots <= high), heights, -np.inf))
        start = own.unconstrain(modes[best] | {"skewness": inside[best]})
        regions.append(Region(own, mass / np.ptp(cumulative), start))
    return regions
