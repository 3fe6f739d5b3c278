"""The profile likelihood of one parameter."""

import numpy as np
from scipy import optimize

from pyspatial.arrays import Array
from pyspatial.components.priors import Fixed
from pyspatial.errors import FitError, InputError
from pyspatial.models.copula.ml import log_likelihood
from pyspatial.models.copula.model import BoundCopula
from pyspatial.models.copula.objective import Objective
from pyspatial.models.copula.search import climbs

_MC_ERROR = 0.03  # moves a 95% limit by 0.015 standard errors
_IMPOSSIBLE = 100.0  # the root deviance of a value that gives no valid model


class Profile:
    """`theta` is the maximum likelihood estimate, and `covariance` that of its free entries.
    `neighbours` is the count that the fit took, if any.
    """

    def __init__(
        self, model: BoundCopula, name: str, theta: Array, covariance: Array, neighbours: int | None
    ) -> None:
        self._neighbours = neighbours
        space, at = model.space, model.space.free_names.index(name)
        self._model, self._name, self._theta = model, name, theta
        self.estimate, error = float(theta[space.free][at]), np.sqrt(covariance[at, at])
        # The other coefficients follow their regression on this parameter.
        self._direction = np.zeros(len(theta))
        self._direction[space.free] = np.nan_to_num(covariance[at] / error**2)
        self._direction[space.n_coefficients :] = 0.0
        self._direction[space.names.index(name)] = 1.0
        member = next((x for x in model.parameters if x.name == name), None)
        self._bounds = member.bounds if member else (-np.inf, np.inf)
        typical = abs(member.initial() - self.estimate) if member else 0.0
        self._step = error if np.isfinite(error) else 0.1 * (typical or 1.0)
        self.reach = self.estimate - 30 * self._step, self.estimate + 30 * self._step  # for plots
        point = next(model.likelihood_with(neighbours).points(theta[None]))
        assert point is not None
        self._top = float(log_likelihood(point, _MC_ERROR, np.random.default_rng(0)).value)

    def log_likelihood(self, value: float) -> float:
        """The most that the other parameters reach, from the estimate or by a search afresh."""
        try:
            held = self._model.replace(priors=self._model.priors | {self._name: Fixed(value)})
            objective = Objective(held.likelihood_with(self._neighbours), posterior=False)
            ends = climbs(objective)
        except (FitError, InputError):
            return -np.inf
        start = held.space.unconstrain(self._theta + (value - self.estimate) * self._direction)
        if np.isfinite(start).all() and (end := objective.climb(start)):
            ends.append(end)
        point = objective.likelihood.at(max(ends, key=lambda end: end[1].value)[0])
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
