"""Finishes the search for a mode under expectation propagation, and corrects it for pairs of rows.

The search's gradient is off by a few sds where many rows are doubtful outliers, as their factors do
not match their variances. So the last steps take differences of the evidence itself.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.inference.mode import Mode
from pyspatial.models.glg.large.marginal import ManyMarginal
from pyspatial.models.glg.large.pairs import pair_correction
from pyspatial.workers import workers

_ROUNDS = 5
_CLOSE, _SAME, _LONGEST_STEP = 1.5, 2.0, 8.0  # in sds
_MOST_MISJUDGED = 4.0  # the factor by which the search's curvature is believed to be wrong
_LIGHTEST = 12.0  # in log mass below the best mode


class _Centred(NamedTuple):
    """With the correction for pairs at the mode, and its slopes."""

    mode: Mode
    correction: float
    slopes: Array


def _heights(marginal: ManyMarginal, points: Array, pairs: bool) -> Array:
    """A row of log posteriors, and one of corrections for pairs, if they are asked for."""

    def at(u: Array) -> tuple[float, float]:
        solved = marginal.solve(u)
        correction = pair_correction(solved.given) if pairs else 0.0
        return solved.log_evidence + marginal.plane(u) + marginal.log_prior(u[None])[0], correction

    with workers(marginal.cost) as each:
        return np.reshape(each(at, points), (-1, 2)).T


def _covariance(marginal: ManyMarginal, centre: Array, axes: Array, heights: Array) -> Array:
    """From the `heights` at the centre and at the two ends of each axis, and some between."""
    i, j = np.tril_indices(len(axes), -1)
    diagonals = np.vstack([axes[i] + axes[j], -axes[i] - axes[j]])
    between = _heights(marginal, centre + diagonals, pairs=False)[0]
    own, joint = (2 * heights[0] - np.add(*np.split(x, 2)) for x in (heights[1:], between))
    curvature = np.diag(own)
    curvature[i, j] = (joint - own[i] - own[j]) / 2
    sizes, directions = np.linalg.eigh(curvature)
    root = axes.T @ directions / np.sqrt(sizes.clip(1 / _MOST_MISJUDGED, _MOST_MISJUDGED))
    return root @ root.T


def _centred(marginal: ManyMarginal, mode: Mode) -> _Centred:
    """By Newton's method."""
    correction, pull = 0.0, np.zeros(len(mode.point))
    for attempt in range(_ROUNDS):
        axes, covariance = np.linalg.cholesky(mode.covariance).T, mode.covariance
        marginal.start_from(mode.point)
        try:
            points = mode.point + np.vstack([np.zeros(len(axes)), axes, -axes])
            found = _heights(marginal, points, pairs=not attempt)
            by_sd = np.subtract(*np.split(found[:, 1:], 2, axis=1)) / 2
            if attempt or np.linalg.norm(by_sd[0]) > _CLOSE:
                covariance = _covariance(marginal, mode.point, axes, found[0])
        except np.linalg.LinAlgError:
            break
        slopes, own_pull = np.linalg.solve(axes, by_sd.T).T
        if not attempt:
            correction, pull = found[1, 0], own_pull
        step = covariance @ (slopes + pull)
        length = np.sqrt(step @ (slopes + pull))
        share = min(1.0, _LONGEST_STEP / (length + 1e-300))
        correction += share * pull @ step
        value = found[0, 0] + share * slopes @ step - (share * length) ** 2 / 2 + correction
        mode = Mode(mode.point + share * step, value, covariance, bool(length < _CLOSE))
        if mode.converged:
            return _Centred(mode, correction, pull)
    return _Centred(replace(mode, converged=False), correction, pull)


def centre_modes(marginal: ManyMarginal, modes: list[Mode]) -> tuple[list[Mode], float]:
    """Adds the correction to the marginal, as a plane about the best mode. Returns the modes, and
    the most that it moves a parameter, in sds.
    """
    found: list[_Centred] = []
    for mode in modes:
        if mode.log_mass > modes[0].log_mass - _LIGHTEST:
            new = _centred(marginal, mode)
            if all(old.mode.squared_distance(new.mode.point) > _SAME**2 for old in found):
                found.append(new)
    found.sort(key=lambda each: -each.mode.log_mass)
    best, correction, slopes = found[0]
    marginal.add_plane(best.point, correction, slopes)
    marginal.start_from(best.point)
    shifts = np.abs(best.covariance @ slopes) / np.sqrt(np.diag(best.covariance))
    return [each.mode for each in found], float(shifts.max(initial=0))
