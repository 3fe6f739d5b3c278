"""Responses as normal scores. All of it is in log tails: nothing is clamped."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import Family
from pyspatial.components.families.counts import Counts, Discrete

_POINT_WIDTH = 1e-7  # a narrower interval is a point, to within rounding
_MOST_TERMS = 500  # of a sum over counts; quadrature is accurate for counts that spread further
_LAST_TERM = 1e-9
_NODES = 12


class Scores(NamedTuple):
    """The interval of the score that gives a response, and the response's log density or mass."""

    lower: Array
    upper: Array
    log_density: Array


@np.errstate(all="ignore")
def normal_scores(family: Family, y: Array, eta: Array, censored: Any = False) -> Scores:
    """For a `censored` response, the density is the probability of a value above y."""
    log_density = family.log_density(y, eta)
    if isinstance(family, Discrete):
        low, high = family.score_interval(y, eta, log_density)
        return Scores(low, np.where(high - low < _POINT_WIDTH, low, high), log_density)
    score = family.score(y, eta, log_density)
    if family.has_zeros:
        score = np.where(y == 0, special.ndtri_exp(log_density), score)
        return Scores(np.where(y == 0, -np.inf, score), score, log_density)
    if np.any(censored):
        log_density = np.where(censored, special.log_ndtr(-score), log_density)
    return Scores(score, np.where(censored, np.inf, score), log_density)


def mean_given_score(family: Family, centre: Array, sd: Array, eta: Array) -> Array:
    """The mean response at a normal score. Plain quadrature would miss a quantile's steps."""
    if isinstance(family, Counts) or not (family.discrete or family.has_zeros):
        return family.mean_given_score(centre, sd, eta)
    shape, family, (centre, sd, eta) = family.flattened(centre, sd, eta)
    sd, means = np.maximum(sd, 1e-12), np.full(len(eta), np.nan)
    with np.errstate(all="ignore"):
        if isinstance(family, Discrete):
            means = _summed_mean(family, centre, sd, eta)
        if (rest := np.isnan(means)).any():
            means[rest] = _mean_above_zero(family[rest], centre[rest], sd[rest], eta[rest])
    return means.reshape(shape)


def _summed_mean(family: Discrete, centre: Array, sd: Array, eta: Array) -> Array:
    """The sum over k of P(Y > k), or NaN where that needs too many terms."""
    beyond = np.exp(family.tails(np.zeros(len(eta)), eta)[1])
    means, at = np.zeros(len(eta)), np.arange(len(eta))
    for count in range(1, _MOST_TERMS):
        term = special.ndtr((centre[at] + special.ndtri(np.clip(beyond[at], 0, 1))) / sd[at])
        term = np.where(count <= family[at].highest, term, 0.0)
        means[at] += term
        if not len(at := at[term > _LAST_TERM]):
            break
        beyond[at] -= np.exp(family[at].log_density(np.full(len(at), float(count)), eta[at]))
    means[at] = np.nan
    return means


def _mean_above_zero(family: Family, centre: Array, sd: Array, eta: Array) -> Array:
    """By quadrature over the scores that give a positive response."""
    threshold = special.ndtri_exp(family.log_density(np.zeros(len(eta)), eta))
    log_share = special.log_ndtr((centre - threshold) / sd)
    nodes, weights = special.roots_hermitenorm(_NODES)
    scores = (centre - sd * special.ndtri_exp(log_share + special.log_ndtr(-x)) for x in nodes)
    values = [family.quantile(score, eta) for score in scores]
    return np.exp(log_share) * np.tensordot(weights / weights.sum(), values, 1)
