"""What the three methods of fitting are given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.inference.evidence import Evaluations, Evidence
from pyspatial.inference.visited import Visited
from pyspatial.models.skew.density import Density, Rows
from pyspatial.models.skew.normaliser import Normaliser
from pyspatial.models.skew.propagation import Approximation, EPSites, Gaussian, propagate
from pyspatial.models.skew.sites import Sites


@dataclass(frozen=True)
class Target:
    sites: Sites
    rows: Rows
    parameters: Parameters
    log_z: Normaliser

    def approximate(
        self,
        values: Mapping[str, Any],
        start: EPSites | None = None,
        tolerance: float = 1e-3,
        profile: bool = False,
    ) -> Approximation | None:
        """None where the parameters are so extreme that the arithmetic fails."""
        for attempt in (None,) if start is None else (start, None):
            try:
                with np.errstate(all="ignore"):
                    density = Density(self.sites, self.rows, values)
                    found = propagate(density, attempt, tolerance, profile)
            except np.linalg.LinAlgError:
                continue
            if found.converged:
                return found
        return None

    def gaussian(self, values: Mapping[str, Any], ep_sites: EPSites) -> Gaussian:
        return Gaussian(Density(self.sites, self.rows, values), ep_sites)


class Objective:
    """The approximate log marginal likelihood plus `log_prior`, with its gradient.

    Converged EP sites are a stationary point, so the differences need not converge them again.
    """

    def __init__(
        self,
        target: Target,
        values: Callable[[Array], Mapping[str, Any]],
        log_prior: Callable[[Array], float] = lambda point: 0.0,
        profile: bool = False,
    ) -> None:
        self.target, self.values, self.log_prior, self.profile = target, values, log_prior, profile
        self.ep_sites: EPSites | None = None

    def value(self, point: Array) -> float:
        found = self.target.approximate(self.values(point), self.ep_sites, 3e-4, self.profile)
        if found is None:
            return -np.inf
        self.ep_sites = found.ep_sites
        return self._value(point, found)

    def __call__(self, point: Array) -> tuple[float, Array]:
        target, step, value, shifted = self.target, 1e-5, self.value(point), []
        if self.ep_sites is None or not np.isfinite(value):
            return -np.inf, np.zeros(len(point))
        for near in point + step * np.eye(len(point)):
            density = Density(target.sites, target.rows, self.values(near))
            with np.errstate(over="ignore"):
                moved = Approximation(density, self.ep_sites, self.profile)
            shifted.append(self._value(near, moved))
        return value, (np.array(shifted) - value) / step

    def _value(self, point: Array, found: Approximation) -> float:
        return found.log_integral() - self.target.log_z(self.values(point)) + self.log_prior(point)


class Propagated(NamedTuple):
    """What is kept of the approximation at one value of the parameters."""

    ep_sites: EPSites
    correction: float


class Sweep(Evidence):
    """Propagation at many points, each started from the nearest one before it."""

    def __init__(self, target: Target, parameters: Parameters, start: Array) -> None:
        self.target, self.parameters, self._start = target, parameters, start
        self._objective, self._known = Objective(target, parameters.values), Visited()
        self.cost = 2e-3 + 1.5e-7 * target.sites.size**2 + 1e-9 * target.sites.size**3

    def starts(self) -> list[Array]:
        """The field competes with itself: at a longer range it can have a second mode."""
        return [self._start, self._start + longer_range(self.parameters)]

    def gradients(self, points: Array) -> tuple[Array, Array]:
        values, gradients = zip(*map(self._objective, points), strict=True)
        return np.array(values), np.array(gradients)

    def _approximate(self, point: Array) -> tuple[Approximation, Propagated] | None:
        near = self._known.nearest(point[None])[0]
        found = self.target.approximate(self.parameters.values(point), near and near.ep_sites, 5e-3)
        if found is None:
            return None
        kept = Propagated(found.ep_sites, found.correction())
        self._known.add(point, kept)
        return found, kept

    def at(self, point: Array) -> Propagated | None:
        return self._known.get(point) or (self._approximate(point) or (None, None))[1]

    def evaluate(self, points: Array) -> Evaluations:
        logs = np.full(len(points), -np.inf)
        for i, point in enumerate(points):
            if both := self._approximate(point):
                log_z = self.target.log_z(self.parameters.values(point))
                logs[i] = both[0].log_integral() + both[1].correction - log_z
        return Evaluations.without_probes(logs)


def longer_range(parameters: Parameters) -> Array:
    """A move toward the mode at which the field is smooth and large."""
    return np.array([{"range": 1.2, "field_sd": 0.5}.get(x, 0.0) for x in parameters.free_names])
