"""Expectation propagation for noise with a lambda in each row."""

from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.models.glg.large.given import Cavities, Given, Prior, Sites
from pyspatial.models.glg.large.mixture import Tilted, tilt

_MOST_SWEEPS = 40
_WIDENING = 1.0  # the most that a row may multiply its cavity's variance by
_SLOWER, _FASTER, _SLOWEST = 0.5, 1.3, 0.05  # a row's step, as its changes reverse or keep on
STATS = [0, 0]


class Propagated(NamedTuple):
    """`mismatch` is the sum over rows of the divergence that another sweep would remove."""

    given: Given
    tilted: Tilted
    log_evidence: float
    mismatch: float


def _matched(cavities: Cavities, tilted: Tilted) -> Sites:
    errors, variances = cavities
    precision = np.maximum(tilted.bend / tilted.shrinkage, (1 / _WIDENING - 1) / variances)
    return Sites(precision, tilted.slope + precision * (variances * tilted.slope - errors))


def _log_normalisers(cavities: Cavities, sites: Sites) -> Array:
    """Of each factor, under its cavity."""
    (errors, variances), (precision, pull) = cavities, sites
    exponent = pull**2 * variances - errors * (precision * errors + 2 * pull)
    return (exponent / (1 + precision * variances) - np.log1p(precision * variances)) / 2


def _gaps(given: Given, wanted: Sites) -> Array:
    """What each row's new factor alone would do to its mean, in sds, and to its log sd."""
    (errors, cavity), (means, variances) = given.cavities, given.moments
    new = cavity / (1 + wanted.precision * cavity)
    shift = new * (wanted.pull - errors / cavity) - means
    return np.array([shift / np.sqrt(np.maximum(variances, new)), np.log(new / variances) / 2])


def _proper(prior: Prior, sites: Sites) -> Given:
    given = Given(prior, sites)
    if not given.cavities.variances.min() > 0:
        raise np.linalg.LinAlgError("A cavity is improper.")
    return given


def propagate(prior: Prior, near: Cavities | None, tolerance: float) -> Propagated:
    """From the cavities that were found at `near` parameters, until the mismatch is tolerable."""
    nugget, tail = prior.nugget, prior.theta["tail"]
    sites = prior.normal_sites() if near is None else _matched(near, tilt(*near, nugget, tail))
    steps, before = np.ones(len(sites.pull)), np.zeros((2, len(sites.pull)))
    STATS[0] += 1
    for _ in range(_MOST_SWEEPS):
        STATS[1] += 1
        given = _proper(prior, sites)
        tilted = tilt(*given.cavities, nugget, tail)
        wanted = _matched(given.cavities, tilted)
        gaps = _gaps(given, wanted)
        mismatch = float(np.sum(gaps[0] ** 2) / 2 + np.sum(gaps[1] ** 2))
        if not mismatch > tolerance:
            break
        reverses = np.sum(gaps * before, axis=0) < -np.sum(before**2, axis=0) / 4
        steps, before = np.clip(steps * np.where(reverses, _SLOWER, _FASTER), _SLOWEST, 1), gaps
        sites = Sites(*(old + steps * (new - old) for old, new in zip(sites, wanted, strict=True)))
    own = tilted.log_density - _log_normalisers(given.cavities, given.sites)
    return Propagated(given, tilted, given.log_integral + float(own.sum()), mismatch)
