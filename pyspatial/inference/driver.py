"""From a model's `Evidence` to the posterior of its parameters: search, integrate, audit, repair.

One mode in a few dimensions is integrated by a spline, which needs few evaluations. Anything else,
and any spline that fails its audit, is integrated by importance sampling with the real likelihood.
The random numbers are the same in every run, so no summary depends on a fit's seed.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.errors import FitError, require_choice
from pyspatial.inference.by_spline import SplineIntegrator, at_mode_alone
from pyspatial.inference.designs import calibrated_sample
from pyspatial.inference.evidence import CHEAP, VERY_CHEAP, Evaluations, Evidence, Target
from pyspatial.inference.integration import Integration
from pyspatial.inference.mode import Mode, find_modes, find_shoulders
from pyspatial.inference.moments import Moments, parameter_columns
from pyspatial.inference.proposals import bulk_of
from pyspatial.inference.sampling import ImportanceSampler

METHODS = ("auto", "grid", "ccd", "mode")

_NEGLIGIBLE = 1e-3  # a mode's share of the mass, or of any parameter's variance
_NEAR = 4.0  # in sds: one spline can follow modes this close
_SPLINE_DIMENSIONS = 6
_WILD = 2.0  # an error at which the normal approximation at the mode is the better guess
_SUSPECT = 0.2  # an error that may come from a mode that the search missed
_GOOD, _FAIR = 0.045, 0.07  # the error that ends the work: where more is quick, and where not
_REPAIRS = 3
_STANDARD_ERRORS = 2.0  # in the error that is reported for importance sampling
_QUICK, _PATIENCE, _LONGEST = 0.5, 20.0, 120.0  # seconds, by the evidence's own cost
_FEWEST_DRAWS, _USUAL_DRAWS, _MOST_DRAWS, _LARGEST_ROUND = 512, 4000, 60_000, 8192
_SURPRISES = 2
_RIDGE_COST = 0.03  # seconds; so many data as a costlier model has leave no ridge
_DESIGN = 64


def _with_mass(evidence: Evidence, modes: list[Mode]) -> list[Mode]:
    """The modes that matter to the evidence, or to the variance of a parameter."""
    best = modes[0]
    if len(modes) == 1:
        return modes
    points = [best.point + np.sqrt(np.diag(best.covariance)), *(mode.point for mode in modes)]
    aside, *centres = parameter_columns(evidence.parameters, np.array(points))
    squares = np.max(((centres - centres[0]) / (aside - centres[0] + 1e-300)) ** 2, axis=1)
    shares = np.exp([mode.log_mass - best.log_mass for mode in modes])
    return [x for x, part in zip(modes, shares * (1 + squares), strict=True) if part > _NEGLIGIBLE]


def _design_size(evidence: Evidence) -> int:
    return _DESIGN * (2 if evidence.cost < CHEAP else 1) + 4 * len(evidence.parameters.free)


class _Driver:
    def __init__(self, evidence: Evidence, modes: list[Mode]) -> None:
        self.evidence, self.rng, self._all_modes = evidence, np.random.default_rng(0), modes
        self.modes = _with_mass(evidence, modes)
        self.target = Target(evidence, np.array([mode.point for mode in self.modes]))
        self.size = len(modes[0].point)
        self._samples_quickly = _USUAL_DRAWS * evidence.cost < _QUICK

    @cached_property
    def _shoulders(self) -> list[Mode]:
        """Those that matter. Only few data leave room for one, so costly models are spared."""
        if self.evidence.cost > (_RIDGE_COST if self.evidence.has_ridges else VERY_CHEAP):
            return []
        best = self.modes[0]
        found = _with_mass(self.evidence, [best, *find_shoulders(self.evidence, best)])[1:]
        return [x for x in found if all(m.squared_distance(x.point) > _NEAR**2 for m in self.modes)]

    def _search_from(self, surprises: Array) -> list[Mode]:
        """The new modes that matter, climbing from points with more mass than was expected."""
        before, starts = self.modes, list(self.target.clip(surprises[:_SURPRISES]))
        self._all_modes = find_modes(self.evidence, starts, self._all_modes)
        self.modes = _with_mass(self.evidence, self._all_modes)
        self.target.cover(np.array([mode.point for mode in [*before, *self.modes]]))
        return [mode for mode in self.modes if not any(mode is old for old in before)]

    def _suits_a_spline(self) -> bool:
        if self.evidence.has_ridges and self.evidence.cost < CHEAP:
            return False
        return self.size <= _SPLINE_DIMENSIONS and not (self.far_modes_error() or self._shoulders)

    def far_modes_error(self) -> float:
        """What leaving out the modes that are far from the heaviest would do to an sd."""
        best, errors = self.modes[0], [0.0]
        for mode in self.modes:
            if (square := best.squared_distance(mode.point)) > _NEAR**2:
                errors.append(min(1.0, np.exp(mode.log_mass - best.log_mass) * square / 2) + 1e-300)
        return max(errors)

    def failures(self, found: Integration) -> float:
        """Of the points tried within the bulk of the posterior, the share that failed."""
        if not self.target.failed.any():
            return 0.0
        bulk = bulk_of(found.cloud, found.cloud_weights, found.mode)
        gaps = self.target.tried - bulk.point
        squares = np.vecdot(gaps, np.linalg.solve(bulk.covariance, gaps.T).T)
        inside = squares < special.chdtri(self.size, 0.01)
        return float(np.sum(self.target.failed & inside) / max(inside.sum(), 1))

    def by_spline(self) -> Integration:
        integrator = SplineIntegrator(self.target, self.modes, "auto")
        found, test = integrator.integrate(self.rng)
        for again in range(0 if self._samples_quickly else _REPAIRS):
            if not _FAIR < found.error < _WILD:
                break
            if again and found.error > _SUSPECT and self._search_from(test.points[test.worst]):
                break
            integrator.repair(test, refine=found.error > _SUSPECT)
            found, test = integrator.integrate(self.rng)
        if found.error > _SUSPECT and self._samples_quickly:
            self._search_from(test.points[test.worst])
        return found

    def by_sampling(self) -> Integration | None:
        """None if no point has any density."""
        cost = self.target.cost
        most = int(np.clip(_PATIENCE / cost, _FEWEST_DRAWS, _MOST_DRAWS))
        count = min(max(256, 64 * self.size), most // 4)
        sampler = ImportanceSampler(self.target, [*self.modes, *self._shoulders], self.rng)
        effective = np.inf
        sampler.draw(count)
        if not len(sampler.points):
            return None
        while sampler.drawn < most:
            new = []
            if sampler.effective < effective and cost < CHEAP:
                new = self._search_from(sampler.points[np.argsort(-sampler.log_weights)])
            goal = _GOOD if sampler.drawn * cost < _QUICK else _FAIR
            if sampler.rounds > 2 and _STANDARD_ERRORS * sampler.error < goal and not new:
                break
            effective = sampler.effective
            sampler.draw(min(max(count, sampler.drawn // 2), _LARGEST_ROUND), new)
        size = _design_size(self.evidence)
        chosen, weights = calibrated_sample(sampler.weights, sampler.gaps, size)
        missed = float(np.abs(weights @ sampler.gaps[chosen]).max())
        remote = self.target.is_remote(sampler.points)
        unbounded = float(np.abs((sampler.weights * remote) @ sampler.gaps).max())
        return Integration(
            self.target.parameters,
            sampler.points,
            sampler.weights,
            self.target.clip(sampler.points[chosen]),
            weights,
            sampler.log_evidence,
            self.modes,
            error=max(_STANDARD_ERRORS * sampler.error, missed),
            audited=sampler.drawn,
            remote=unbounded,
            sampled=True,
        )

    def automatic(self) -> Integration | None:
        cost, found = self.target.cost, None
        affordable = _FEWEST_DRAWS * cost < _LONGEST
        if self._suits_a_spline() or not affordable:
            with suppress(np.linalg.LinAlgError):
                found = self.by_spline()
        good = _GOOD if self._samples_quickly else _FAIR
        if affordable and (found is None or not found.error <= good):
            sampled = self.by_sampling()
            if found is None or (sampled and not found.error < sampled.error):
                found = sampled
        return found


def integrate(
    evidence: Evidence, method: str = "auto", modes: list[Mode] | None = None, repair: bool = True
) -> Integration:
    """The posterior of the parameters. `modes`, the heaviest first, replace the search.

    Without `repair` one mode keeps its first spline, whatever the audit shows: enough for a guide.
    """
    require_choice("integration", method, METHODS)
    with np.errstate(all="ignore"):
        driver = _Driver(evidence, modes or find_modes(evidence))
        found = None
        if method == "auto" and driver.size and (repair or driver.far_modes_error()):
            found = driver.automatic()
        elif method != "mode" and driver.size:
            with suppress(np.linalg.LinAlgError):
                integrator = SplineIntegrator(driver.target, driver.modes, method)
                found = integrator.integrate(driver.rng)[0]
        if found is None or not found.error < _WILD:
            plain = at_mode_alone(driver.target, driver.modes, driver.rng)
            found = plain if found is None else replace(plain, error=min(_WILD, found.error))
        if not found.sampled:
            found = replace(found, error=max(found.error, driver.far_modes_error()))
        found = replace(found, failures=driver.failures(found))
    if not np.isfinite(found.log_evidence):
        raise FitError('The approximation fails at the mode. Fit with method="hmc".')
    cloud = driver.target.off_the_bounds(found.cloud)
    return replace(found, cloud=cloud, evaluations=len(driver.target.tried), method=method)


def from_draws(evidence: Evidence, found: Integration, u: Array) -> Integration:
    """`found`, with its cloud and points taken from a sampler's draws of the parameters."""
    even, none = np.full(len(u), 1 / len(u)), Evaluations.without_probes(np.zeros(len(u)))
    gaps = Moments(evidence.parameters, u, none, even).gaps(u, none)
    chosen, weights = calibrated_sample(even, gaps, _design_size(evidence))
    points = Target(evidence, np.array([mode.point for mode in found.modes])).clip(u[chosen])
    return replace(found, cloud=u, cloud_weights=even, points=points, weights=weights)
