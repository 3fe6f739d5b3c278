"""What the three methods of fitting are given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.models.skew.density import Density, Rows
from pyspatial.models.skew.normaliser import Normaliser
from pyspatial.models.skew.propagation import Approximation, Gaussian, StandIns, propagate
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
        start: StandIns | None = None,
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

    def gaussian(self, values: Mapping[str, Any], stand_ins: StandIns) -> Gaussian:
        return Gaussian(Density(self.sites, self.rows, values), stand_ins)


class Objective:
    """The approximate log marginal likelihood plus `log_prior`, with its gradient.

    Converged stand-ins are a stationary point, so the differences need not converge them again.
    """

    def __init__(
        self,
        target: Target,
        values: Callable[[Array], Mapping[str, Any]],
        log_prior: Callable[[Array], float] = lambda point: 0.0,
        profile: bool = False,
    ) -> None:
        self.target, self.values, self.log_prior, self.profile = target, values, log_prior, profile
        self.stand_ins: StandIns | None = None

    def value(self, point: Array) -> float:
        found = self.target.approximate(self.values(point), self.stand_ins, 3e-4, self.profile)
        if found is None:
            return -np.inf
        self.stand_ins = found.stand_ins
        return self._value(point, found)

    def __call__(self, point: Array) -> tuple[float, Array]:
        target, step, value, shifted = self.target, 1e-5, self.value(point), []
        if self.stand_ins is None or not np.isfinite(value):
            return -np.inf, np.zeros(len(point))
        for near in point + step * np.eye(len(point)):
            density = Density(target.sites, target.rows, self.values(near))
            with np.errstate(over="ignore"):
                moved = Approximation(density, self.stand_ins, self.profile)
            shifted.append(self._value(near, moved))
        return value, (np.array(shifted) - value) / step

    def _value(self, point: Array, found: Approximation) -> float:
        return found.log_integral() - self.target.log_z(self.values(point)) + self.log_prior(point)


class Sweep:
    """Propagation at many points, each started from the nearest one before it."""

    def __init__(self, target: Target, values: Callable[[Array], Mapping[str, Any]]) -> None:
        self.target, self.values = target, values
        self.points: list[Array] = []
        self.stand_ins: list[StandIns] = []
        self.corrections: list[float] = []

    def nearest(self, point: Array) -> int:
        return int(np.square(np.array(self.points) - point).sum(axis=1).argmin())

    def at(self, point: Array) -> Approximation | None:
        start = self.stand_ins[self.nearest(point)] if self.points else None
        found = self.target.approximate(self.values(point), start, tolerance=5e-3)
        if found is not None:
            self.points.append(point)
            self.stand_ins.append(found.stand_ins)
            self.corrections.append(found.correction())
        return found

    def log_likelihoods(self, points: Array) -> Array:
        logs = np.full(len(points), -np.inf)
        for i, point in enumerate(points):
            if found := self.at(point):
                log_z = self.target.log_z(self.values(point))
                logs[i] = found.log_integral() + self.corrections[-1] - log_z
        return logs
