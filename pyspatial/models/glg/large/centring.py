"""Finishes the search for a mode under expectation propagation, and corrects it for pairs of rows.

The search's gradient is off by a few sds where many rows are doubtful outliers, as their factors do
not match their variances. So the last steps take differences of the evidence itself.
"""

from dataclasses import replace

import numpy as np

from pyspatial.arrays import Array
from pyspatial.inference.mode import Mode
from pyspatial.models.glg.large.marginal import ManyMarginal
from pyspatial.models.glg.large.pairs import pair_correction
from pyspatial.workers import workers

_ROUNDS = 5
_CLOSE, _LONGEST_STEP, _SAME = 1.5, 4.0, 2.0  # in sds
_LIGHTEST = 12.0  # in log mass below the best mode


def _about(marginal: ManyMarginal, mode: Mode, pairs: bool) -> tuple[Array, Array]:
    """The log posterior and any correction for pairs: at the mode, and their slopes by the sd."""
    axes = np.linalg.cholesky(mode.covariance).T
    points = mode.point + np.vstack([axes, -axes])
    at_mode = marginal.solve(mode.point)
    marginal.near = at_mode.given.cavities

    def heights(u: Array) -> tuple[float, float]:
        solved = at_mode if u is mode.point else marginal.solve(u)
        correction = pair_correction(solved.given) if pairs else 0.0
        return solved.log_evidence + marginal.plane(u) + marginal.log_prior(u[None])[0], correction

    with workers(marginal.cost) as each:
        found = np.array(each(heights, [mode.point, *points]))
    ahead, behind = np.split(found[1:], 2)
    return found[0], (ahead - behind).T / 2


def _centred(marginal: ManyMarginal, mode: Mode) -> tuple[Mode, float, Array]:
    """With the correction there, and its slopes by the sd."""
    root, correction, pull = np.linalg.cholesky(mode.covariance), 0.0, np.zeros(len(mode.point))
    for attempt in range(_ROUNDS):
        try:
            (value, own), (slopes, own_pull) = _about(marginal, mode, pairs=not attempt)
        except np.linalg.LinAlgError:
            break
        if not attempt:
            correction, pull = own, own_pull
        step = slopes + pull
        longest = np.abs(step).max(initial=0)
        step = step / max(1.0, longest / _LONGEST_STEP)
        correction += pull @ step
        value += slopes @ step - step @ step / 2 + correction
        mode = replace(mode, point=mode.point + root @ step, value=value)
        if longest < _CLOSE:
            return replace(mode, converged=True), correction, pull
    return replace(mode, converged=False), correction, pull


def centre_modes(marginal: ManyMarginal, modes: list[Mode]) -> tuple[list[Mode], float]:
    """Adds the correction to the marginal, as a plane about the best mode. Returns the modes, and
    the most that it moves a parameter, in sds.
    """
    found: list[tuple[Mode, float, Array]] = []
    for mode in modes:
        if mode.log_mass > modes[0].log_mass - _LIGHTEST:
            new = _centred(marginal, mode)
            if all(old.squared_distance(new[0].point) > _SAME**2 for old, _, _ in found):
                found.append(new)
    found.sort(key=lambda each: -each[0].log_mass)
    best, correction, pull = found[0]
    root = np.linalg.cholesky(best.covariance)
    slopes = np.linalg.solve(root.T, pull)
    marginal.add_plane(best.point, correction, slopes)
    marginal.start_from(best.point)
    shifts = np.abs(root @ pull) / np.linalg.norm(root, axis=1)
    return [mode for mode, _, _ in found], float(shifts.max(initial=0))
