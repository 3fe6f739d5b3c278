"""Responses as normal scores. All of it is in log tails: nothing is clamped."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import Family
from pyspatial.components.families.counts import Counts

_POINT_WIDTH = 1e-7  # a narrower interval is a point, to within rounding


class Scores(NamedTuple):
    """The interval of the score that gives a response, and the response's log density or mass."""

    lower: Array
    upper: Array
    log_density: Array


@np.errstate(all="ignore")
def normal_scores(family: Family, y: Array, eta: Array, censored: Any = False) -> Scores:
    """For a `censored` response, the density is the probability of a value above y."""
    log_density = family.log_density(y, eta)
    if isinstance(family, Counts):
        low, high = family.score_interval(y, eta, log_density)
        return Scores(low, np.where(high - low < _POINT_WIDTH, low, high), log_density)
    score = family.score(y, eta, log_density)
    if np.any(censored):
        log_density = np.where(censored, special.log_ndtr(-score), log_density)
    return Scores(score, np.where(censored, np.inf, score), log_density)
