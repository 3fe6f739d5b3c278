"""Integration with few evaluations: a spline through the log-likelihood, times the exact prior,
summed over a large cloud of evenly spread points. The result is then audited.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.inference.audit import Audit, audit
from pyspatial.inference.designs import CCD_RADIUS, matching_weights
from pyspatial.inference.evidence import CHEAP, Evaluations, Target
from pyspatial.inference.explorer import Explorer
from pyspatial.inference.integration import Integration
from pyspatial.inference.mode import Mode
from pyspatial.inference.moments import Moments
from pyspatial.inference.proposals import bulk_of
from pyspatial.inference.surrogate import normal_points

_CLOUD = 8192
_SECONDS, _MOST_POINTS = 1.0, 300  # the cost of a spline grows with the cube of its points
_QUIET = 0.035  # the noise of a cloud that needs no more points
_ENOUGH = 25  # points of a first design, for it to be audited as it is
_DEPTH = 9.0  # plus the dimension: a point this far down in log density has no weight


def _budget(target: Target) -> int:
    return int(np.clip(_SECONDS / target.cost, 10 * len(target.parameters.free), _MOST_POINTS))


def _audited(
    target: Target,
    found: Integration,
    surrogate: Callable[[Array], Evaluations],
    moments: Moments,
    rng: np.random.Generator,
    final: bool,
) -> tuple[Integration, Audit]:
    bulk = bulk_of(found.cloud, found.cloud_weights, found.mode)
    centres = [bulk, *found.modes[1:]]
    test = audit(target, surrogate, found.log_evidence, moments, centres, rng, final)
    return replace(found, error=max(found.error, test.error), audited=len(test.points)), test


def at_mode_alone(target: Target, modes: list[Mode], rng: np.random.Generator) -> Integration:
    """The normal approximation, with the effects given the mode."""
    point = modes[0].point[None]
    there = target.evaluate(point)
    mode = replace(modes[0], value=float((there.log_likelihoods + target.log_prior(point))[0]))
    cloud = normal_points(mode, _CLOUD) if point.size else point
    weights = np.full(len(cloud), 1 / len(cloud))
    found = Integration(target.parameters, cloud, weights, point, np.ones(1), mode.log_mass, modes)
    if not point.size:
        return found

    def normal(u: Array) -> Evaluations:
        squares = np.vecdot(u - point, np.linalg.solve(mode.covariance, (u - point).T).T)
        return there.take(np.zeros(len(u), int))._replace(log_likelihoods=mode.value - squares / 2)

    moments = Moments(target.parameters, cloud, normal(cloud), weights)
    return _audited(target, found, normal, moments, rng, final=False)[0]


class SplineIntegrator:
    """`method` is "auto", "grid" or "ccd"."""

    def __init__(self, target: Target, modes: list[Mode], method: str) -> None:
        self._target, self._modes, self._weights = target, modes, None
        self._final = method != "auto"
        self._explorer = explorer = Explorer(target, modes[0])
        size = explorer.size
        if method == "grid":
            explorer.grid()
        elif method == "ccd":
            z, axial = explorer.composite(CCD_RADIUS * np.sqrt(size))
            outer = explorer.add(explorer.at(z[1:]))
            # The volume that gives a standard normal its variance (Rue, Martino and Chopin 2009).
            log_volume = size * CCD_RADIUS**2 / 2 - np.log(len(outer) * (CCD_RADIUS**2 - 1))
            unused = np.full(2 * size, -np.inf)
            self._weights = special.softmax([axial[0], *unused, *outer + log_volume])
        else:
            z = explorer.composite(np.sqrt(size + 2))[0]
            corners = z[2 * size + 1 :] if size > 1 else z[1:] / 2
            explorer.add(explorer.chart.clip(explorer.at(corners)))
        if not np.isfinite(explorer.found.log_likelihoods).any():
            raise np.linalg.LinAlgError("The likelihood fails all around the mode.")
        explorer.refit()
        # A costly model has many data and a nearly normal posterior, so a large design may do.
        if method == "auto" and (target.cost < CHEAP or len(explorer.points) < _ENOUGH):
            explorer.refine(_budget(target), target.cost < CHEAP)

    def repair(self, test: Audit, refine: bool) -> None:
        """Learn from the audit's worst points, and perhaps from more."""
        explorer, target = self._explorer, self._target
        height = test.found.log_likelihoods + target.log_prior(test.points)
        plausible = height > explorer.surrogate.top - _DEPTH - explorer.size
        rows = test.worst[plausible[test.worst]][: _MOST_POINTS // 4]
        explorer.include(test.points[rows], test.found.take(rows))
        explorer.refit()
        if refine:
            explorer.refine(len(explorer.points) + _budget(target) // 2, target.cost < CHEAP)

    def integrate(self, rng: np.random.Generator) -> tuple[Integration, Audit]:
        explorer, target = self._explorer, self._target
        usual = min(_CLOUD, 2048 * explorer.size)
        for count, widen in ((usual, 1.1), (8 * usual, 1.3)):
            cloud, guess, log_weights = explorer.spread(count, widen)
            cloud_weights = special.softmax(log_weights)
            moments = Moments(target.parameters, cloud, guess, cloud_weights)
            # The cloud may be too thin where the variances lie. Even points halve a random error.
            terms = cloud_weights[:, None] * moments.gaps(cloud, guess)
            if (noise := np.linalg.norm(terms, axis=0).max() / 2) < _QUIET:
                break
        gaps = moments.gaps(explorer.points, explorer.found, probes_only=True)
        weights = self._weights
        if weights is None:
            weights = self._matching(cloud, cloud_weights, gaps)
        used = weights > 1e-5
        found = Integration(
            target.parameters,
            cloud,
            cloud_weights,
            target.clip(explorer.points[used]),
            weights[used] / weights[used].sum(),
            float(special.logsumexp(log_weights) - np.log(len(cloud))),
            [explorer.mode, *self._modes[1:]],
            error=float(max(noise, np.abs(weights[used] @ gaps[used]).max(initial=0))),
        )
        return _audited(target, found, explorer.surrogate, moments, rng, self._final)

    def _matching(self, cloud: Array, cloud_weights: Array, gaps: Array) -> Array:
        explorer = self._explorer
        depth = explorer.found.log_likelihoods + self._target.log_prior(explorer.points)
        depth, weights = depth - depth.max(), np.zeros(len(depth))
        usable = np.flatnonzero(depth > -(_DEPTH + explorer.size))
        usable = usable[:: len(usable) // 1000 + 1]
        places = explorer.chart(explorer.points[usable]), explorer.chart(cloud)
        plausible = np.exp(depth[usable])
        weights[usable] = matching_weights(*places, cloud_weights, plausible, gaps[usable])
        return weights
