"""The posterior of the sds, phis and rhos, with all that is Gaussian integrated out."""

from collections.abc import Mapping

import numpy as np

from pyspatial.arrays import Array
from pyspatial.errors import FitError
from pyspatial.inference.mode import Mode, find_mode, heaviest
from pyspatial.models.space_time.conditional import Conditional, sets_at_once
from pyspatial.models.space_time.panel import Panel
from pyspatial.progress import Advance
from pyspatial.results.result import Problem

_STEP = 1e-5


class Marginal:
    """Points are in the unconstrained coordinates of `Parameters`."""

    def __init__(self, panel: Panel, advance: Advance = lambda _: None) -> None:
        self.panel, self._advance = panel, advance
        self._parameters = panel.dynamics.parameters

    def given(self, u: Array) -> Conditional:
        self._advance(1)
        return Conditional(self.panel, self.panel.dynamics.theta(self._parameters.values(u)))

    def log_likelihoods(self, points: Array) -> Array:
        step = sets_at_once(self.panel)
        with np.errstate(all="ignore"):
            parts = [self._batch(points[i : i + step]) for i in range(0, len(points), step)]
        return np.nan_to_num(np.concatenate(parts), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def _batch(self, points: Array) -> Array:
        try:
            return self.given(points).log_likelihood
        except np.linalg.LinAlgError:
            if len(points) == 1:
                return np.array([-np.inf])
            return np.concatenate([self._batch(point[None]) for point in points])

    def with_gradient(self, u: Array) -> tuple[float, Array]:
        """The log posterior density. Only the priors and transforms are differenced."""
        parameters, failed = self._parameters, (-np.inf, np.zeros(len(u)))
        with np.errstate(all="ignore"):
            try:
                given = self.given(u)
                score = self.panel.dynamics.by_parameter(given.score())
            except np.linalg.LinAlgError:
                return failed
            value = float(given.log_likelihood[0] + parameters.log_prior(u))
            above, below = u + _STEP * np.eye(len(u)), u - _STEP * np.eye(len(u))
            gradient = parameters.log_prior(above) - parameters.log_prior(below) + np.zeros(len(u))
            for i, member in enumerate(parameters.free):
                change = member.constrain(u[i] + _STEP) - member.constrain(u[i] - _STEP)
                gradient[i] += change * score[parameters.names.index(member.name)]
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            return failed
        return value, gradient / (2 * _STEP)

    def search(self, start: Mapping[str, float]) -> Mode:
        """Climb from the given values of some parameters, and the defaults of the rest."""
        values = self._parameters.starting_values(start)
        return find_mode(self.with_gradient, self._parameters.unconstrain(values))

    def mode(self, start: Mapping[str, float] | None) -> tuple[Mode, list[Problem]]:
        """The heavier of the modes found from the default values and from `start`."""
        modes = []
        for values in ({},) if start is None else (start, {}):
            try:
                modes.append(self.search(values))
            except FitError:
                if not values and not modes:
                    raise
        kept, problems = heaviest(modes, self.with_gradient, self._parameters)
        return modes[kept], problems
