"""Expectation propagation for noise with a lambda in each row."""

from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.models.glg.large.given import Cavities, Given, Prior, Sites
from pyspatial.models.glg.large.mixture import Tilted, log_normaliser, tilt

_MOST_SWEEPS = 40
# A row's step: how it changes as the row's moves reverse or keep on, and its limits.
_SLOWER, _FASTER, _SLOWEST, _FASTEST = 0.5, 1.3, 0.05, 0.85
_FAR = 0.01  # of a change in the log evidence: a mismatch that cannot mislead a search


class Propagated(NamedTuple):
    """`mismatch` is the sum over rows of the divergence that another sweep would remove."""

    given: Given
    tilted: Tilted
    log_evidence: float
    mismatch: float


def _matched(cavities: Cavities, tilted: Tilted) -> Sites:
    """A row that would widen its cavity only moves it, so that every cavity stays proper."""
    errors, variances = cavities
    precision = np.maximum(tilted.bend / tilted.shrinkage, 0)
    return Sites(precision, tilted.slope + precision * (variances * tilted.slope - errors))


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


def propagate(
    prior: Prior, near: Cavities | None, tolerance: float, last: float | None = None
) -> Propagated:
    """From the cavities that were found at `near` parameters, until the mismatch is tolerable.

    A search gives the log evidence at its `last` point, and far from that needs less accuracy.
    """
    nugget, tail = prior.nugget, prior.theta["tail"]
    sites = prior.normal_sites() if near is None else _matched(near, tilt(*near, nugget, tail))
    steps, before = np.full(len(sites.pull), _FASTEST), np.zeros((2, len(sites.pull)))
    for _ in range(_MOST_SWEEPS):
        given = _proper(prior, sites)
        tilted = tilt(*given.cavities, nugget, tail)
        wanted = _matched(given.cavities, tilted)
        gaps = _gaps(given, wanted)
        mismatch = float(np.sum(gaps[0] ** 2) / 2 + np.sum(gaps[1] ** 2))
        own = tilted.log_density - log_normaliser(*given.cavities, *given.sites)
        log_evidence = given.log_integral + float(own.sum())
        if not mismatch > max(tolerance, 0 if last is None else _FAR * abs(log_evidence - last)):
            break
        reverses = np.sum(gaps * before, axis=0) < -np.sum(before**2, axis=0) / 4
        steps, before = (
            np.clip(steps * np.where(reverses, _SLOWER, _FASTER), _SLOWEST, _FASTEST),
            gaps,
        )
        sites = Sites(*(old + steps * (new - old) for old, new in zip(sites, wanted, strict=True)))
    return Propagated(given, tilted, log_evidence, mismatch)
