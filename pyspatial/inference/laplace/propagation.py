"""The corrected approximation: the sites match the mean and variance of their exact terms.

This is expectation propagation, started from the Laplace approximation or from the sites of
nearby parameters, so one or two sweeps usually do. Its last sweep needs no new factorisation.
"""

from dataclasses import replace

import numpy as np

from pyspatial.arrays import Array
from pyspatial.inference.laplace.approximation import Approximation
from pyspatial.inference.laplace.tilting import SMALLEST_VARIANCE, Match, Matcher, node_count

_MOST_SWEEPS = 40
# What the last sweep may leave, since its first-order effect is added and the rest is its square.
_SHIFT_LEFT = 0.15  # of a mean, in sds
_VARIANCE_LEFT = 0.03  # as a share
_EVIDENCE_LEFT = 0.02  # in the log evidence
_FLAT_SITE = 1e-6  # a curvature that stands for zero where it must be inverted
_UNSETTLED = 10.0  # times those, beyond which the last sweep gives no evidence to speak of
_FAR = 2.0  # in sds: sites that misplace a mean by more are a worse start than the mode
_DAMPING = 0.7  # applied each time that a sweep makes things worse


def matched(at: Approximation, matcher: Matcher) -> Match:
    """Each member of the stack gets the nodes that it needs."""
    spreads = matcher.spreads(at)
    counts = node_count(at.covariance.of_predictor, at.system.model.likelihood.heavy_tailed)
    if counts.min() == counts.max():
        return matcher.match(at, spreads, int(counts[0]))
    sites = replace(at, _covariance=None)
    members = [np.flatnonzero(counts == count) for count in np.unique(counts)]
    parts = [matcher.match(sites[own], spreads[own], int(counts[own[0]])) for own in members]
    order = np.argsort(np.concatenate(members))
    return Match(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))


def _finished(at: Approximation, match: Match, step: Array, moved: Array) -> Approximation:
    # What the sites' changes do to the mean jointly, beyond what each does alone.
    joint = np.vecdot(match.pull, moved - match.shift) / 2
    evidence = at.log_volume(at.system.precision.log_det(at.setting)[0]) + match.log_ratio + joint
    done = at.pulled(match.pull, step, moved)
    return replace(done, third=match.third, log_evidence=evidence, _variances=at.variances)


def _unsettled(at: Approximation, match: Match, moved: Array) -> tuple[Array, Array]:
    """The largest move of a mean, in sds; and the largest change, over what may be left."""
    variance = np.maximum(at.covariance.of_predictor, SMALLEST_VARIANCE)
    shift = np.sqrt((moved**2 / variance).max(axis=1))
    # A bound on what the changes of curvature do to the evidence jointly.
    size = np.maximum(np.abs(at.curvature), np.abs(at.curvature + match.sharper)) + _FLAT_SITE
    bound = np.vecdot(match.sharper**2 * variance, np.abs(1 / size - variance)) / 4
    of_variances = match.variance_change / _VARIANCE_LEFT
    return shift, np.maximum(np.maximum(shift / _SHIFT_LEFT, of_variances), bound / _EVIDENCE_LEFT)


def propagate(
    at: Approximation, matcher: Matcher, warm: bool = False, keep_factors: bool = False
) -> list[Approximation | None]:
    """The result for each member of a stack, or None where it fails.

    With `warm`, give up at once if the sites are far from fitting.
    """
    system, count = at.system, len(at.mean)
    found: list[Approximation | None] = [None] * count
    members, last_change, damping = np.arange(count), np.full(count, np.inf), np.ones(count)
    for sweep in range(1, _MOST_SWEEPS + 1):
        match = matched(at, matcher)
        step = at.covariance.solve(system.from_rows(match.pull))
        moved = system.to_rows(step)
        shift, change = _unsettled(at, match, moved)
        alive = np.isfinite(change + at.covariance.log_det) & ~(warm & (shift > _FAR))
        if sweep == _MOST_SWEEPS:
            alive &= change < _UNSETTLED
        ended = alive & ((change < 1) | (sweep == _MOST_SWEEPS))
        if ended.any():
            done = _finished(at, match, step, moved)
            done.converged = change < 1
            if not keep_factors:
                done.release()
            for k in np.flatnonzero(ended & np.isfinite(done.log_evidence)):
                found[members[k]] = done[k]
        going = alive & ~ended
        if not going.any():
            break
        damping[change > last_change] *= _DAMPING
        slope = at.slope + damping[:, None] * (match.pull + match.sharper * match.shift)
        curvature = at.curvature + damping[:, None] * match.sharper
        members, last_change, damping = members[going], change[going], damping[going]
        at = replace(at, _covariance=None)[going].with_sites(slope[going], curvature[going])
    return found
