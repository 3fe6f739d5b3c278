"""Predictive criteria and cross-validation without refits, from the sites at each design point.

Taking an observation's site out of the approximation leaves its cavity: the distribution of its
linear predictor given all other observations.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.likelihood import Likelihoods
from pyspatial.inference.laplace.approximation import Approximation
from pyspatial.inference.laplace.tilting import Tilted, node_count, tilt

_LEAST_LEFT = 1e-7  # of a predictor's precision once its site is out; less is rounding error
_LEAST_EFFICIENCY = 0.15  # of the design, reweighted for a left-out observation
_NORMAL_NODES = 15
# Even nodes for a PIT, by the cavity's variance times the likelihood's curvature.
_STEEPNESS, _PIT_NODES = np.array([1.0, 12.0]), np.array([25, 80, 400])


class Sites(NamedTuple):
    """For each observation: its linear predictor's mean and variance, and its site there."""

    eta: Array
    variance: Array
    slope: Array
    curvature: Array

    @classmethod
    def of(cls, at: Approximation) -> "Sites":
        return cls(at.eta, at.variances[0], at.slope, at.curvature)

    @property
    def left(self) -> Array:
        return np.maximum(1 - self.curvature * self.variance, _LEAST_LEFT / 2)

    def cavity(self) -> tuple[Array, Array]:
        variance = self.variance / self.left
        return self.eta - variance * self.slope, variance

    def tilted(self, likelihood: Likelihoods) -> Tilted:
        bending = int(node_count(self.variance, likelihood.heavy_tailed))
        count = _NORMAL_NODES if likelihood.is_normal else bending
        return tilt(likelihood, self.eta, np.sqrt(self.variance), self.slope, self.curvature, count)

    def log_predictive(self, tilted: Tilted) -> Array:
        """The log density of each response under its cavity."""
        left = self.left
        return tilted.log_ratio + (np.log(left) - self.slope**2 * self.variance / left) / 2


def pointwise_at(likelihood: Likelihoods, sites: Sites) -> Array:
    """Rows: the log density's mean and variance, the log mean density, and the log CPO."""
    if likelihood.is_normal:
        noise = likelihood.variance(sites.eta)
        square, ratio = (likelihood.y - sites.eta) ** 2 / noise, sites.variance / noise
        constant = np.log(2 * np.pi * noise)
        return -0.5 * np.array(
            [
                constant + square + ratio,
                -ratio * (ratio + 2 * square),
                constant + np.log1p(ratio) + square / (1 + ratio),
                constant - np.log(sites.left) + square / sites.left,
            ]
        )
    tilted = sites.tilted(likelihood)
    values = np.maximum(tilted.log_likelihoods, -1e100)
    mean, top = (tilted.weights * values).sum(0), values.max(0)
    variance = (tilted.weights * (values - mean) ** 2).sum(0)
    log_mean = top + np.log((tilted.weights * np.exp(values - top)).sum(0))
    return np.array([mean, variance, log_mean, sites.log_predictive(tilted)])


def reweighted(weights: Array, log_densities: Array) -> tuple[Array, Array]:
    """Design weights without data whose log densities, by point, are given; and if they can do."""
    new = special.softmax(np.log(weights)[:, None] - log_densities, axis=0)
    return new, 1 / ((1 / weights) @ new**2) > _LEAST_EFFICIENCY


def _log_mean(logs: Array, weights: Array) -> Array:
    """Of the exponentials, along the first axis."""
    top = np.nan_to_num(logs.max(axis=0), posinf=0, neginf=0)
    with np.errstate(divide="ignore", over="ignore"):
        return top + np.log(weights @ np.exp(logs - top))


def pointwise(
    weights: Array, sites: Array, by_point: Array, by_response: Callable[[Array], Array]
) -> dict[str, Array]:
    """The inputs of the criteria, from the `Sites` and `pointwise_at` for each point.

    The rows of one response are taken as independent, given the parameters.
    """
    means, variances, log_means, log_cpos = by_response(by_point).swapaxes(0, 1)
    mean, left = weights @ means, Sites(*sites.swapaxes(0, 1)).left
    cancelled = by_response(weights @ (left < _LEAST_LEFT)) > 0.01
    return {
        "mean": mean,
        "variance": weights @ (variances + (means - mean) ** 2),
        "log_mean": _log_mean(log_means, weights),
        "log_cpo": -_log_mean(-log_cpos, weights),
        "unreliable": (cancelled | ~reweighted(weights, log_cpos)[1]).astype(np.int8),
    }


def transforms_at(likelihood: Likelihoods, mean: Array, variance: Array) -> Array:
    """P(Y <= y) for observations whose linear predictors are normal."""
    if likelihood.is_normal:
        return special.ndtr((likelihood.y - mean) / np.sqrt(variance + likelihood.variance(mean)))
    # A sharp likelihood under a wide cavity is a step, which needs many even nodes.
    with np.errstate(all="ignore"):
        peak = likelihood.rough_predictor()
        bends = np.fmax(*(-likelihood.derivatives(x)[1] for x in (mean, peak)))
        steepness = np.maximum(bends, 1) * variance + likelihood.heavy_tailed * _STEEPNESS[-1]
        counts, transforms = _PIT_NODES[np.searchsorted(_STEEPNESS, steepness)], np.empty(len(mean))
        for count in np.unique(counts):
            rows, nodes = np.flatnonzero(counts == count), np.linspace(-6, 6, count)
            own, centre, sd = likelihood.rows(rows), mean[rows], np.sqrt(variance[rows])
            weights = special.softmax(-(nodes**2) / 2)
            transforms[rows] = weights @ [own.cdf(centre + z * sd) for z in nodes]
    return transforms


def without_groups(at: Approximation, groups: Sequence[Array]) -> tuple[Array, Array]:
    """For each response, given the other groups: its log density, and that of its whole group."""
    model = at.system.model
    mean, variance, fitted, log_sites = np.empty((4, len(at.eta)))
    for rows in groups:
        group, slope = model.predictor.rows(rows), at.slope[rows]
        joint = group.linear(at.covariance.solve(group.toarray().T))
        left = np.eye(len(rows)) - joint * at.curvature[rows]
        cavity = np.linalg.solve(left, joint)
        mean[rows], variance[rows] = at.eta[rows] - cavity @ slope, cavity.diagonal().clip(0)
        fitted[rows] = joint.diagonal().clip(0)
        log_sites[rows] = (np.linalg.slogdet(left)[1] - slope @ cavity @ slope) / 2
    ratios = Sites(at.eta, fitted, at.slope, at.curvature).tilted(at.likelihood).log_ratio
    for rows in groups:
        log_sites[rows] += ratios[rows].sum()
    return normal_predictive(at.likelihood, mean, variance), log_sites


def normal_predictive(likelihood: Likelihoods, mean: Array, variance: Array) -> Array:
    """The log density of responses whose linear predictors are normal, however wide."""
    # Find the peak of each integrand by bisection, which needs no concavity.
    rough, reach = likelihood.rough_predictor(), 8 * np.sqrt(variance)
    low, high = np.minimum(mean, rough) - reach, np.maximum(mean, rough) + reach
    with np.errstate(all="ignore"):
        for _ in range(45):
            peak = (low + high) / 2
            rising = likelihood.derivatives(peak)[0] * variance > peak - mean
            low, high = np.where(rising, peak, low), np.where(rising, high, peak)
        first, second, _ = likelihood.derivatives(peak)
        curvature = np.maximum(-second, 0)
        sites = Sites(peak, variance / (1 + curvature * variance), first, curvature)
        tilted = sites.tilted(likelihood)
    return tilted.log_ratio - (np.log1p(curvature * variance) + first**2 * variance) / 2
