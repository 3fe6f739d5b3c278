"""The profile likelihood of one parameter."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize

from pyspatial.arrays import Array
from pyspatial.components.priors import Fixed
from pyspatial.errors import FitError, InputError
from pyspatial.models.copula.ml import log_likelihood
from pyspatial.models.copula.objective import Objective
from pyspatial.models.copula.search import find_summits

if TYPE_CHECKING:
    from pyspatial.models.copula.model import CopulaRegression

_MC_ERROR = 0.03  # moves a 95% limit by 0.015 standard errors
_IMPOSSIBLE = 100.0  # the root deviance of a value that gives no valid model


class Profile:
    """`theta` is the maximum likelihood estimate, and `error` its standard error for `name`."""

    def __init__(self, model: "CopulaRegression", name: str, theta: Array, error: float) -> None:
        self._model, self._name, self._at = model, name, model._space.names.index(name)
        self.estimate, self._solved = float(theta[self._at]), [theta]
        member = next((x for x in model._parameters if x.name == name), None)
        self._bounds = member.bounds if member else (-np.inf, np.inf)
        typical = abs(member.initial() - self.estimate) if member else 0.0
        self._step = error if np.isfinite(error) else 0.1 * (typical or 1.0)
        self.reach = self.estimate - 30 * self._step, self.estimate + 30 * self._step  # for plots
        point = next(model._likelihood.points(theta[None]))
        assert point is not None
        self._top = float(log_likelihood(point, _MC_ERROR, np.random.default_rng(0)).value)

    def log_likelihood(self, value: float) -> float:
        """The most that the other parameters can reach, from the nearest solution so far."""
        theta = min(self._solved, key=lambda x: abs(x[self._at] - value)).copy()
        theta[self._at] = value
        try:
            held = self._model.replace(priors=self._model.priors | {self._name: Fixed(value)})
            objective, space = Objective(held._likelihood, posterior=False), held._space
            start = space.unconstrain(theta)
            # A log or logit that has run off cannot come back, so those start nearer home.
            home = space.coordinates.initial()[space.n_linear :]
            start[space.n_linear :] = np.clip(start[space.n_linear :], home - 6, home + 6)
            end = objective.climb(start) if np.isfinite(start).all() else None
            u = end[0] if end else find_summits(objective)[0].u
        except (FitError, InputError):
            return -np.inf
        self._solved.append(space.theta(u))
        point = held._likelihood.at(u)
        assert point is not None
        return float(log_likelihood(point, _MC_ERROR, np.random.default_rng(0)).value)

    def root_deviance(self, value: float) -> float:
        if value == self.estimate:
            return 0.0
        return min(np.sqrt(2 * max(self._top - self.log_likelihood(value), 0)), _IMPOSSIBLE)

    def limit(self, side: int, critical: float) -> float:
        """Where the root deviance reaches `critical`, below (-1) or above (1) the estimate."""
        bound, inner = self._bounds[side > 0], self.estimate
        known = {inner: -critical}

        def excess(value: float) -> float:
            if value not in known:
                known[value] = self.root_deviance(value) - critical
            return known[value]

        for doubling in range(14):
            outer = self.estimate + side * 1.1 * critical * self._step * 2**doubling
            if side * (outer - bound) >= 0:
                outer = bound + (inner - bound) / 8
            if excess(outer) > 0:
                return optimize.brentq(excess, inner, outer, xtol=1e-3 * abs(outer - inner))
            if abs(outer - bound) < 1e-5 * self._step:
                break
            inner = outer
        return bound
