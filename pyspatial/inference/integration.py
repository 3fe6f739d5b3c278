"""Integration over a few parameters whose likelihood is costly.

The likelihood is evaluated at a design. A spline through those values, times the exact prior, is
then integrated by importance sampling over a large cloud of evenly spread points. The automatic
design grows where the spline is least sure, until it predicts new values well. Nothing is random.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.errors import require_choice
from pyspatial.inference.designs import (
    CCD_RADIUS,
    matching_weights,
)
from pyspatial.inference.explorer import Explorer, LogLikelihoods
from pyspatial.inference.mode import Mode
from pyspatial.inference.surrogate import Chart, normal_points
from pyspatial.results.importance import resample
from pyspatial.results.result import Problem
from pyspatial.results.summaries import summarise_weighted

METHODS = ("auto", "grid", "ccd", "mode")

# In the log density, at points not yet in the spline.
_DOUBTFUL_ERROR, _BAD_ERROR, _WILD_ERROR = 0.25, 0.35, 2.0
_CLOUD = 8192
_RESCUE_BUDGET = 200  # enough to hold down a spline that went wild on fewer


@dataclass(frozen=True)
class Integration:
    """The posterior of the unconstrained parameters, twice over.

    The weighted `cloud` describes it finely. The few weighted `points`, all of which were
    evaluated, integrate smooth functions of it. `error` is that of the log density.
    """

    parameters: Parameters
    cloud: Array
    cloud_weights: Array
    points: Array
    weights: Array
    log_evidence: float
    error: float
    evaluations: int
    mode: Mode

    @property
    def failed(self) -> bool:
        """Whether this is only the normal approximation at the mode, for want of a better one."""
        return self.error > _WILD_ERROR

    def marginals(self) -> dict[str, Array]:
        """For `Result.marginals`."""
        values = self.parameters.values(self.cloud)
        names = self.parameters.free_names
        return {name: summarise_weighted(values[name], self.cloud_weights) for name in names}

    def draw(self, rng: np.random.Generator, draws: int) -> tuple[Array, Array]:
        """Continuous draws, and for each the index of a point near it, in the points' shares."""
        if not self.cloud.shape[1]:
            return np.zeros((draws, 0)), np.zeros(draws, int)
        u = self.cloud[resample(self.cloud_weights, draws, rng)]
        chart = Chart(self.parameters, self.mode)
        # A little noise parts the copies of one point, and changes no variance by over 0.1%.
        u = u + 0.02 * rng.standard_normal(u.shape) @ np.linalg.cholesky(self.mode.covariance).T
        counts = np.bincount(resample(self.weights, draws, rng), minlength=len(self.weights))
        places = chart.fold(u)
        spread = places.std(axis=0) + 1e-300
        return u, _pair(places / spread, chart.fold(self.points) / spread, counts)

    def diagnostics(self) -> dict[str, float]:
        return {"evaluations": self.evaluations, "integration_error": self.error}

    def problems(self) -> list[Problem]:
        remedy = 'Fit with method="hmc", or narrow the priors.'
        if not self.mode.converged:
            return [Problem("The search for the mode of the parameters did not converge.", remedy)]
        if self.error > _BAD_ERROR or self.cloud_weights.max() > 0.03 > 1 / len(self.cloud):
            what = "The posterior of the parameters is too irregular for the integration to follow."
            return [Problem(what, remedy)]
        return []


def _pair(draws: Array, points: Array, counts: Array) -> Array:
    """Give each point its count of draws, by halving both along the points' widest direction."""
    owner = np.empty(len(draws), int)
    pending = [(np.arange(len(draws)), np.flatnonzero(counts))]
    while pending:
        rows, members = pending.pop()
        if len(members) == 1:
            owner[rows] = members[0]
            continue
        axis = np.argmax(draws[rows].var(axis=0))
        members = members[np.argsort(points[members, axis])]
        rows = rows[np.argsort(draws[rows, axis])]
        half = len(members) // 2
        cut = counts[members[:half]].sum()
        pending += [(rows[:cut], members[:half]), (rows[cut:], members[half:])]
    return owner


def integrate(
    log_likelihoods: LogLikelihoods,
    parameters: Parameters,
    mode: Mode,
    method: str,
    *,
    budget: int,
    cheap: bool,
) -> Integration:
    """`mode` is at or near that of the likelihood times `parameters.log_prior`.

    "auto" stops at about `budget` evaluations, or at the least that its spline needs. If they are
    `cheap` it is stricter, and where the spline fails the cloud itself is evaluated.
    """
    require_choice("integration", method, METHODS)
    problem = log_likelihoods, parameters, mode
    if method == "mode" or not len(mode.point):
        return _at_mode(*problem)
    found = _by_spline(Explorer(*problem), method, budget, cheap)
    if found.failed and method == "auto" and budget < _RESCUE_BUDGET:
        found = _by_spline(Explorer(*problem), method, _RESCUE_BUDGET, cheap)
    if found.failed:
        return replace(_at_mode(*problem), error=found.error, evaluations=found.evaluations)
    return found


def _at_mode(log_likelihoods: LogLikelihoods, parameters: Parameters, mode: Mode) -> Integration:
    point = mode.point[None]
    top = float((log_likelihoods(point) + parameters.log_prior(point))[0])
    cloud = normal_points(mode, _CLOUD) if point.size else point
    weights, evidence = np.full(len(cloud), 1 / len(cloud)), replace(mode, value=top).log_mass
    return Integration(parameters, cloud, weights, point, np.ones(1), evidence, 0.0, 1, mode)


def _by_spline(explorer: Explorer, method: str, budget: int, cheap: bool) -> Integration:
    parameters, size, error = explorer.parameters, explorer.size, 0.0
    if method == "grid":
        explorer.grid()
    elif method == "ccd":
        z, axial = explorer.composite(CCD_RADIUS * np.sqrt(size))
        outer = explorer.add(explorer.at(z[1:]))
        # The volume that gives a standard normal its variance (Rue, Martino and Chopin 2009).
        log_volume = size * CCD_RADIUS**2 / 2 - np.log(len(outer) * (CCD_RADIUS**2 - 1))
        weights = special.softmax([axial[0], *np.full(2 * size, -np.inf), *outer + log_volume])
    else:
        z = explorer.composite(np.sqrt(size + 2))[0]
        explorer.add(explorer.chart.clip(explorer.at(z[2 * size + 1 :] if size > 1 else z[1:] / 2)))
    explorer.refit()
    if method == "auto":
        error = explorer.refine(budget, cheap)
    cloud, log_posterior, log_weights = explorer.spread(min(_CLOUD, 2048 * size), 1.1)
    # A cloud that lies well above or below every evaluated point has followed an extrapolation.
    height = special.softmax(log_weights) @ np.maximum(log_posterior - explorer.surrogate.top, -1e6)
    error = max(error, height, -height - size - 3)
    if method == "auto" and error > _DOUBTFUL_ERROR and cheap:
        direct = explorer.weigh_directly()
        three_errors = 3 * float(np.linalg.norm(special.softmax(direct[1])))
        if three_errors < error:
            (cloud, log_weights), error = direct, three_errors
    cloud_weights = special.softmax(log_weights)
    if method != "ccd":
        depth = explorer.values + parameters.log_prior(explorer.points)
        depth, weights = depth - depth.max(), np.zeros(len(depth))
        usable = np.flatnonzero(depth > -(9 + size))
        usable = usable[:: len(usable) // 1000 + 1]
        places = explorer.chart(explorer.points[usable]), explorer.chart(cloud)
        weights[usable] = matching_weights(*places, cloud_weights, np.exp(depth[usable]))
    used = weights > 1e-5
    return Integration(
        parameters,
        cloud,
        cloud_weights,
        explorer.points[used],
        weights[used] / weights[used].sum(),
        float(special.logsumexp(log_weights) - np.log(len(cloud))),
        error,
        len(explorer.points),
        explorer.mode,
    )
