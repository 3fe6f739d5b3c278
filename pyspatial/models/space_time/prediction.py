"""Draws of the states and of the observation errors at any cells, past or future."""

from collections.abc import Iterator, Mapping

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.terms.base import centred_normals
from pyspatial.components.terms.paths import follow
from pyspatial.core.prediction import Noise
from pyspatial.models.space_time.panel import Panel


class Predictor:
    """`values` has the posterior draws. A whole field is drawn for each time that is needed, from
    that time's own random numbers, so that no cell depends on which others were asked for.
    """

    def __init__(self, panel: Panel, values: Mapping[str, Array], noise: Noise) -> None:
        self._panel, self._values, self._noise = panel, values, noise
        self._theta = panel.dynamics.theta(values)

    def _field(self, j: int, time: int, shared: bool = False) -> Array:
        """(samples, areas) of the observation error for j = 0, and otherwise of a state's noise."""
        sd, phi, field = self._theta.sd[:, j], self._theta.phi[:, j], self._panel.field
        normals = centred_normals(self._noise.stream("field", j, time), field.size, len(sd))
        return field.colour(sd, phi, normals.T, shared)

    def signal(self, time: Array, area: Array, loadings: Array) -> Array:
        """The states' share of the mean: (samples, cells)."""
        paths = [self._values[name] for name in self._panel.dynamics.names]
        last = self._panel.shape[0] - 1
        known = np.minimum(time, last)
        result = np.zeros((len(paths[0]), len(time)))
        for path, loading in zip(paths, loadings.T, strict=True):
            result += path[:, known, area] * loading
        start = np.stack([path[:, last] for path in paths], axis=1)

        def shocks(_: np.random.Generator, steps: range) -> Iterator[Array]:
            for step in steps:
                yield np.stack([self._field(j + 1, last + step) for j in range(len(paths))], axis=1)

        def advance(states: Array, shock: Array) -> Array:
            return self._theta.transition @ states + shock

        for rows, at, states in follow(
            self._noise, ("states",), start, time - last, shocks, advance
        ):
            result[:, rows] = np.einsum("rsk,rk->sr", states[at, :, :, area[rows]], loadings[rows])
        return result

    def errors(self, time: Array, area: Array) -> Array:
        """New errors, except in the cells whose errors the fit has kept, which the data inform."""
        panel, kept, samples = self._panel, self._panel.kept, len(self._theta.sd)
        result = np.empty((samples, len(time)))
        known = (time < len(kept)) & kept[np.minimum(time, len(kept) - 1), area]
        place = np.cumsum(kept).reshape(kept.shape) - 1
        result[:, known] = self._values["_unseen"][:, place[time[known], area[known]]]
        partial = np.full(len(time), panel.repeats)  # rows that still lack their own part
        for now in np.unique(time[~known]):
            rows = ~known & (time == now)
            twice = len(np.unique(area[rows])) < len(area[rows])
            shared = panel.repeats or (self._noise.joint and twice)
            result[:, rows], partial[rows] = self._field(0, now, shared)[:, area[rows]], shared
        own = np.sqrt(panel.field.own_variance(self._theta.sd[:, :1], self._theta.phi[:, :1]))
        result[:, partial] += own * self._noise.normal("response", samples, int(partial.sum()))
        return result
