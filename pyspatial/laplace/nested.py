"""The outer level of the nested approximation: from the parameters' mode to a weighted design."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pyspatial.arrays import Array
from pyspatial.errors import FitError, require_choice
from pyspatial.inference.integration import Integration, integrate
from pyspatial.inference.mode import Mode, find_mode, heaviest
from pyspatial.laplace.approximation import (
    Approximation,
    NoMode,
    at_mode,
    evidence_and_gradient,
    skew_pull,
    with_evidence,
)
from pyspatial.laplace.propagation import propagate
from pyspatial.laplace.system import System
from pyspatial.linalg.cholesky import NotPositiveDefinite
from pyspatial.progress import Advance
from pyspatial.resources import available_cores
from pyspatial.results.result import Problem
from pyspatial.threads import one_blas_thread

STRATEGIES = ("corrected", "gaussian", "simplified", "full")
FAILURES = (NoMode, NotPositiveDefinite)
_MOST_POINTS = 300
_COSTLY = 4e-3  # seconds for a factorisation: above it threads pay, and factors are not kept


@contextmanager
def workers(system: System) -> Iterator[Callable[[Callable, Iterable], list]]:
    """A `map` over design points, on threads where that pays."""

    def quietly(function: Callable, item: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(item)

    with one_blas_thread():
        if system.cost < _COSTLY or available_cores() == 1:
            yield lambda function, items: [quietly(function, item) for item in items]
            return
        pool = ThreadPoolExecutor(min(available_cores(), 8))
        try:
            yield lambda function, items: list(pool.map(lambda x: quietly(function, x), items))
        finally:
            pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Design:
    """`approximations` belong to the points of `integration`; `laplace` is that at the mode."""

    integration: Integration
    approximations: list[Approximation]
    laplace: Approximation


class Nested:
    def __init__(
        self, system: System, strategy: str, advance: Advance = lambda amount: None
    ) -> None:
        require_choice("strategy", strategy, STRATEGIES)
        self.system, self._advance = system, advance
        self._parameters = system.model.parameters
        self._strategy = "gaussian" if system.model.family.name == "gaussian" else strategy
        self._best: tuple[float, Approximation] | None = None
        self.problems: list[Problem] = []  # of the search for the mode

    def _posterior(self, u: Array) -> tuple[float, Array]:
        """The Laplace log posterior of the parameters, and its gradient."""
        self._advance(1)
        start = self._best[1].mean if self._best else None
        tolerance = 1e-4 if self.system.cost < _COSTLY else 2e-3
        try:
            at = at_mode(self.system, self.system.setting(u), start, tolerance)
            value, gradient = evidence_and_gradient(at, u)
        except FAILURES:
            return -np.inf, np.zeros(len(u))
        steps = 1e-5 * np.eye(len(u))
        prior = self._parameters.log_prior(np.vstack([u, u + steps, u - steps])) + np.zeros(1)
        value += prior[0]
        gradient += (prior[1 : len(u) + 1] - prior[len(u) + 1 :]) / 2e-5
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(len(u))
        if self._best is None or value > self._best[0]:
            self._keep(at)
            self._best = value, at
        return value, gradient

    def _keep(self, at: Approximation) -> None:
        if self.system.cost > _COSTLY:
            at.release()

    def _search(self, values: Mapping[str, float]) -> tuple[Mode, Any]:
        """A mode, and the approximation there."""
        self._best = None
        tolerance = 1e-3 if self.system.cost < _COSTLY else 2e-2
        mode = find_mode(self._posterior, self._parameters.unconstrain(values), tolerance)
        return mode, self._best

    def _rough_start(self) -> dict[str, float]:
        """Little noise and lively terms: where the posterior's other mode lies, if it has two."""
        noise, values = self.system.model.family.parameter, {}
        for member in self._parameters.free:
            if member.name == noise:
                factor = 0.1 if noise in ("sigma", "dispersion") else 10
            else:
                factor = 10 if member.is_sd else 0.25 if member.name.endswith("_range") else 1
            low, high = member.bounds
            moved = member.initial() * factor
            values[member.name] = moved if low < moved < high else member.initial()
        return values

    def mode(self, start: Mapping[str, float]) -> Mode:
        """`start` gives starting values for some of the parameters. Where noise may be mistaken
        for signal, a small model is searched from a second start too.
        """
        first = self._parameters.starting_values(start)
        noisy = self.system.model.family.parameter in self._parameters.free_names
        with np.errstate(all="ignore"), one_blas_thread():
            found = [self._search(first)]
            if noisy and len(first) > 1 and self.system.cost < _COSTLY:
                with suppress(FitError):
                    found.append(self._search(self._rough_start()))
            kept, self.problems = heaviest([x for x, _ in found], self._posterior, self._parameters)
        mode, self._best = found[kept]
        return mode

    def approximate(self, u: Array, near: Approximation) -> Approximation:
        setting = self.system.setting(u)
        if self._strategy == "corrected":
            try:
                moved = replace(near, setting=setting, _covariance=None, _variances=None)
                return propagate(moved.rebalanced(), warm=True)
            except FAILURES:
                return propagate(at_mode(self.system, setting, near.mean, 1e-2))
        return with_evidence(at_mode(self.system, setting, near.mean))

    def design(self, mode: Mode, method: str) -> Design:
        assert self._best is not None
        laplace, whiten = self._best[1], np.linalg.inv(np.linalg.cholesky(mode.covariance)).T

        def evaluate(pair: tuple[Array, Approximation]) -> Approximation | None:
            try:
                at = self.approximate(*pair)
            except FAILURES:
                return None
            self._keep(at)
            self._advance(1)
            return at if np.isfinite(at.log_evidence) else None

        def log_likelihoods(points: Array) -> Array:
            # Starting from earlier batches only makes the result independent of the threads.
            places, starts = zip(*known.values(), strict=True)
            nearest = cdist(points @ whiten, np.array(places) @ whiten).argmin(axis=1)
            found = each(evaluate, zip(points, (starts[k] for k in nearest), strict=True))
            known.update({u.tobytes(): (u, at) for u, at in zip(points, found, strict=True) if at})
            return np.array([at.log_evidence if at else -np.inf for at in found])

        known = {b"": (mode.point, laplace)}
        budget = int(np.clip(1.0 / self.system.cost, 10 * len(mode.point), _MOST_POINTS))
        effort: Any = {"budget": budget, "cheap": budget == _MOST_POINTS}
        with workers(self.system) as each:
            integration = integrate(log_likelihoods, self._parameters, mode, method, **effort)
        if any(u.tobytes() not in known for u in integration.points):
            raise FitError('The approximation fails at the mode. Fit with method="hmc".')
        chosen = [known[u.tobytes()][1] for u in integration.points]
        return Design(integration, chosen, laplace)


def mean_corrected(at: Approximation) -> Approximation:
    """The simplified Laplace approximation's mean, from an approximation at the mode."""
    return at.pulled(skew_pull(at))
