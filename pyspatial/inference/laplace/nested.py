"""A latent Gaussian model's `Evidence`: the outer level of the nested approximation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.errors import FitError, require_choice
from pyspatial.inference.driver import integrate
from pyspatial.inference.evidence import Evaluations, Evidence
from pyspatial.inference.integration import Integration
from pyspatial.inference.laplace.approximation import (
    Approximation,
    NoMode,
    at_mode,
    evidence_and_gradient,
    with_evidence,
)
from pyspatial.inference.laplace.groups import ByGroups, choose_matcher
from pyspatial.inference.laplace.propagation import propagate
from pyspatial.inference.laplace.system import System
from pyspatial.inference.laplace.tilting import ByRows, Matcher
from pyspatial.inference.mode import Mode, find_modes
from pyspatial.inference.visited import Visited
from pyspatial.linalg.cholesky import NotPositiveDefinite
from pyspatial.progress import Advance
from pyspatial.threads import one_blas_thread
from pyspatial.workers import workers

STRATEGIES = ("corrected", "gaussian", "simplified", "full")
FAILURES = (NoMode, NotPositiveDefinite)
_STACK_SECONDS, _LARGEST_STACK = 6e-3, 128  # a longer stack outgrows the processor's cache
_WORTH_HALVING = 4e-3  # seconds of a batch, which two threads can then share evenly
_WORTH_KEEPING, _KEPT_VALUES = 1e-3, 3e7  # seconds for a factor; and numbers in all that are kept
_BY_ROWS, _BY_GROUPS = 1e-6, 1e-5  # seconds of quadrature for each row
_SEARCH_TOLERANCE = 2e-3  # of the linear predictor; the last step is allowed for to first order
_PROBED_COEFFICIENTS, _MOST_PROBES = 2, 12


def in_stacks(system: System, function: Callable[[slice], Any], count: int) -> list[Any]:
    """The function's result for each of the stacks into which so many points are cut."""
    largest = 1 if system.model.scales else _LARGEST_STACK
    size = min(max(int(_STACK_SECONDS / system.cost), 1), largest)
    stacks = max(-(-count // size), 1)
    if size > 1 and count * system.cost > _WORTH_HALVING:
        stacks += stacks % 2
    ends = dict.fromkeys(count * k // stacks for k in range(stacks + 1))
    with workers(count * system.cost / stacks if stacks > 1 else 0.0) as each:
        return each(function, [slice(*span) for span in pairwise(ends)])


@dataclass(frozen=True)
class Design:
    """`approximations` belong to the points of `integration`."""

    nested: "Nested"
    integration: Integration
    approximations: list[Approximation]

    def release(self) -> None:
        """Free all but what is needed to start near the design's points again."""
        for at in self.approximations:
            at.release()
        self.nested.keep_only(self.integration.points, self.approximations)


class Nested(Evidence):
    """The search uses the plain Laplace approximation, and the integration that of `strategy`.

    `start` gives starting values for some of the parameters.
    """

    def __init__(
        self,
        system: System,
        strategy: str = "corrected",
        start: Mapping[str, float] | None = None,
        advance: Advance = lambda amount: None,
    ) -> None:
        require_choice("strategy", strategy, STRATEGIES)
        self.system, self._advance, self.start = system, advance, start or {}
        self.parameters, self.has_ridges = system.model.parameters, bool(system.precision.shapes)
        self._normal = system.model.likelihood.is_normal
        self._corrected = strategy == "corrected" and not self._normal
        self._tilt_by(ByRows())
        values = 2 * system.model.size + 5 * len(system.model.predictor)  # of an approximation
        self._climbed, self._known, self._scale = Visited(values), Visited(values), np.ones(1)

    def _tilt_by(self, matcher: Matcher) -> None:
        self.matcher, system = matcher, self.system
        quadrature = len(system.model.predictor) * (
            _BY_GROUPS if isinstance(matcher, ByGroups) else _BY_ROWS
        )
        self.cost = 1.5 * system.cost if self._normal else 4 * system.cost + quadrature

    def gradients(self, points: Array) -> tuple[Array, Array]:
        system = self.system
        starts = np.array(self._climbed.nearest(points)) if len(self._climbed) else None

        def climb(own: slice) -> tuple[Array, ...]:
            start = None if starts is None else starts[own]
            at = at_mode(system, system.setting(points[own]), start, _SEARCH_TOLERANCE)
            return *evidence_and_gradient(at, points[own]), at.mean

        found = zip(*in_stacks(system, climb, len(points)), strict=True)
        values, gradients, means = map(np.concatenate, found)
        for k in np.flatnonzero(np.isfinite(values)):
            self._climbed.add(points[k], means[k])
        self._advance(len(points))
        return values, gradients

    def plain(self, points: Array, tolerance: float = 1e-4) -> Approximation:
        """A stack of Laplace approximations."""
        start = np.array(self._climbed.nearest(points)) if len(self._climbed) else None
        return with_evidence(at_mode(self.system, self.system.setting(points), start, tolerance))

    def prepare(self, mode: Mode) -> None:
        """Choose how to tilt the likelihood, by the approximation at the mode."""
        self._scale = np.sqrt(np.diag(mode.covariance))
        if self._corrected:
            with np.errstate(all="ignore"):
                plain = self.plain(mode.point[None])
                if (by_rows := propagate(plain, self.matcher)[0]) is not None:
                    if not self.system.model.scales:  # which would change the groups' shared parts
                        self._tilt_by(choose_matcher(by_rows))
                    self._known.add(mode.point + 1e-9, by_rows)

    def _propagated(self, points: Array, keep_factors: bool = False) -> list[Approximation | None]:
        found: list[Approximation | None] = [None] * len(points)
        if len(self._known):
            starts = self._known.nearest(points, self._scale)
            moved = Approximation.moved(starts, self.system.setting(points))
            found = propagate(moved.rebalanced(), self.matcher, True, keep_factors)
        if lost := [k for k, at in enumerate(found) if at is None]:
            again = propagate(self.plain(points[lost], 1e-2), self.matcher, False, keep_factors)
            for k, at in zip(lost, again, strict=True):
                found[k] = at
        return found

    @cached_property
    def _probes(self) -> Array:
        """The first coefficients, and the last and middle value of each term."""
        model, by_rank = self.system.model, []
        varies = abs(model.effects.sparse).sum(axis=1) + np.abs(model.effects.dense).sum(axis=1) > 0
        for name, own in model.slices.items():
            rows = np.arange(own.start, own.stop)[varies[own]]
            if name == "coefficients":
                by_rank += list(enumerate(rows[:_PROBED_COEFFICIENTS]))
            elif len(rows) and not name.startswith("_"):
                by_rank += list(enumerate(rows[[-1, len(rows) // 2]]))
        return np.unique([row for _, row in sorted(by_rank)[:_MOST_PROBES]]).astype(int)

    @cached_property
    def _probe_rows(self) -> Array:
        return self.system.model.effects.rows(self._probes).toarray()

    def _has_room_for_factors(self, count: int) -> bool:
        """The first points tried are the likeliest to be in the design, and needed again."""
        system = self.system
        if system.cost < _WORTH_KEEPING or system.solves_slowly:
            return False
        values = system.analysis.stored + system.model.size * system.border
        return (len(self._known) + count) * values < _KEPT_VALUES

    def _stack(
        self, points: Array, keep_factors: bool
    ) -> tuple[Evaluations, Sequence[Approximation | None]]:
        """Also the approximations, if they are worth keeping."""
        rows, keep = self._probe_rows, not self._known.full
        if self._corrected:
            found = self._propagated(points, keep_factors)
            logs, variances = np.full(len(points), -np.inf), np.zeros((len(points), len(rows)))
            means = variances.copy()
            for k, at in enumerate(found):
                if at is not None:
                    logs[k], means[k] = at.log_evidence, rows @ at.mean
                    variances[k] = at.variances[1][self._probes]
            return Evaluations(logs, means, variances), found
        stack = self.plain(points)
        if self.system.solves_slowly:
            variances = stack.variances[1][:, self._probes]
        else:
            solved = stack.covariance.solve(np.broadcast_to(rows.T, (len(points), *rows.T.shape)))
            variances = np.einsum("kij,ji->kj", solved, rows).clip(0)
        if not keep_factors:
            stack.release()
        kept = [stack[k] if stack.converged[k] else None for k in range(len(points) * keep)]
        return Evaluations(stack.log_evidence, stack.mean @ rows.T, variances), kept

    def evaluate(self, points: Array) -> Evaluations:
        # Starting from earlier batches only makes the result independent of the threads.
        keep = self._has_room_for_factors(len(points))
        parts = in_stacks(self.system, lambda own: self._stack(points[own], keep), len(points))
        for point, at in zip(points, (at for _, found in parts for at in found), strict=False):
            self._known.add(point, at)
        self._advance(len(points))
        return Evaluations.joined(part for part, _ in parts)

    def approximations(self, points: Array) -> list[Approximation]:
        found = [self._known.get(point) for point in points]
        missing = points[[at is None for at in found]]

        def make(own: slice) -> Sequence[Approximation | None]:
            if self._corrected:
                return self._propagated(missing[own])
            stack = self.plain(missing[own])
            stack.release()
            return [stack[k] if sound else None for k, sound in enumerate(stack.converged)]

        made = (at for part in in_stacks(self.system, make, len(missing)) for at in part)
        found = [next(made) if at is None else at for at in found]
        if any(at is None for at in found):
            raise FitError('The approximation fails near the mode. Fit with method="hmc".')
        return found

    def keep_only(self, points: Array, approximations: Sequence[Approximation]) -> None:
        self._climbed, self._known = Visited(), Visited()
        for point, at in zip(points, approximations, strict=True):
            self._climbed.add(point, at.mean)
            self._known.add(point, at if self._corrected else None)

    def design(self, method: str = "auto") -> Design:
        with one_blas_thread():
            known = self.system.modes
            modes = find_modes(self, self.starts()[: bool(self.start)] if known else None, known)
            if known:  # for a latent mode to start from
                self._climbed.add(modes[0].point, self.plain(modes[0].point[None]).mean[0])
            self.prepare(modes[0])
            integration = integrate(self, method, modes)
            return Design(self, integration, self.approximations(integration.points))
