"""What a fit by nearest neighbours implies for the observed rows.

A draw of the parameters costs several sparse factorisations, so a few draws stand for all.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.prediction import Noise
from pyspatial.errors import FitError
from pyspatial.linalg.rectangle_field import Given
from pyspatial.models.copula.likelihood import Point
from pyspatial.models.copula.posterior import Posterior
from pyspatial.models.copula.sparse_likelihood import SparseLikelihood

# Draws that stand for the rest: as many as this many rows in all allow, within limits.
_ROWS_IN_ALL, _FEWEST, _MOST = 200_000, 50, 200
_FOR_EACH_PARAMETER = 5
_ROUGHLY = 1e-3


class Fields(NamedTuple):
    """The field at the sites, as (site, draw): its `mean` given a draw of the scores, and a draw
    of its `error` about that, which is None where there is no nugget.
    """

    mean: Array
    error: Array | None


def representative(u: Array, count: int) -> Array:
    """Rows whose means and variances are those of all, picked one by one (Chen et al. 2010)."""
    centred = u - u.mean(axis=0)
    left, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    whitened = left[:, lengths > 1e-9 * lengths.max()] * np.sqrt(len(u))
    standard = centred / np.maximum(centred.std(axis=0), 1e-300)
    features = np.hstack([whitened, whitened**2, standard**2])
    features = (features - features.mean(axis=0)) / np.maximum(features.std(axis=0), 1e-300)
    # The picks start as an even sample, and each is swapped only for a clear gain in balance.
    chosen = np.linspace(0, len(u) - 1, count).round().astype(int)
    for place in range(count):
        total = features[chosen].sum(axis=0)
        if np.mean(total**2) < 1:
            break
        misfit = np.sum((total - features[chosen[place]] + features) ** 2, axis=1)
        chosen[place] = misfit.argmin()
    return chosen


class SparsePosterior(Posterior):
    likelihood: SparseLikelihood

    @cached_property
    def _u(self) -> Array:
        u = self.likelihood.space.unconstrain(self.theta)
        return np.clip(np.nan_to_num(u), *np.nanquantile(u[np.isfinite(u).all(axis=1)], [0, 1], 0))

    @cached_property
    def chosen(self) -> Array:
        """The draws that stand for the rest. Draw i takes the place of number i % len(chosen)."""
        if not np.ptp(self.theta, axis=0).any():
            return np.zeros(1, int)
        count = int(np.clip(_ROWS_IN_ALL // self.likelihood.layout.size, _FEWEST, _MOST))
        count = max(count, _FOR_EACH_PARAMETER * self.likelihood.space.size)
        if count >= len(self.theta):
            return np.arange(len(self.theta))
        return representative(self._u, count)

    @property
    def turns(self) -> Array:
        """For each draw, which of the `chosen` takes its place."""
        return np.arange(len(self.theta)) % len(self.chosen)

    def _points(self) -> Iterator[Point]:
        likelihood = self.likelihood.with_rows(self.likelihood.rows)
        for point in likelihood.points(self.theta[self.chosen], _ROUGHLY):
            if point is None:
                raise FitError("The likelihood is zero at one of the draws. See check().")
            yield point

    @cached_property
    def log_likelihoods(self) -> tuple[Array, Array]:
        """A row's term changes little and smoothly with the parameters, so for each draw it is
        that of the draw in its place, moved along a regression on the parameters.
        """
        found = [(x.own + x.rectangle.leave_one_out(), x.approximate()) for x in self._points()]
        each, joint = (np.array(values) for values in zip(*found, strict=True))
        chosen, turns = self.chosen, self.turns
        if not 1 < len(chosen) < len(turns):
            return each[turns], joint[turns]
        x = (self._u - self._u.mean(axis=0)) / np.maximum(self._u.std(axis=0), 1e-300)
        slopes = np.linalg.lstsq(x[chosen] - x[chosen].mean(axis=0), each - each.mean(axis=0))[0]
        return each[turns] + (x - x[chosen][turns]) @ slopes, joint[turns]

    @cached_property
    def fields(self) -> Fields:
        rng = Noise(self._seed, joint=True).stream("scores")
        pattern, step = self.likelihood.layout.pattern, len(self.chosen)
        mean, error = np.empty((pattern.size, len(self.theta))), None
        for turn, point in enumerate(self._points()):
            own, rectangle = slice(turn, None, step), point.rectangle
            field, scores = rectangle.field, rectangle.draws(rng, mean[0, own].size)
            if not field.nugget:
                mean[:, own] = pattern.by_node(scores) / field.scale
                continue
            given = rectangle.given if rectangle.all_points else Given.exactly(field, scores[:, 0])
            error = np.zeros(mean.shape, np.float32) if error is None else error
            mean[:, own] = given.mean_at(scores)
            error[:, own] = given.factor.sample(rng.standard_normal(mean[:, own].shape))
        return Fields(mean, error)
