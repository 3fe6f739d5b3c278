"""Integration over a few parameters whose likelihood is costly.

The likelihood is evaluated at a design. A spline through those values, times the exact prior, is
then integrated by importance sampling over a large cloud of evenly spread points. The automatic
design grows where the spline is least sure, until it predicts new values well. Nothing is random.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.errors import InputError, require_choice
from pyspatial.laplace.designs import (
    CCD_RADIUS,
    central_composite,
    farthest_points,
    matching_weights,
)
from pyspatial.laplace.mode import Mode
from pyspatial.laplace.surrogate import Chart, Proposal, Surrogate, normal_points
from pyspatial.results.importance import resample
from pyspatial.results.result import Problem
from pyspatial.results.summaries import summarise_weighted

METHODS = ("auto", "grid", "ccd", "mode")
LogLikelihoods = Callable[[Array], Array]  # of each row; -inf where it cannot be computed

_DOUBTFUL_ERROR, _BAD_ERROR = 0.25, 0.35  # in the log density, at points not yet in the spline
_GOOD_DRIFT = 0.025
_GRID_STEP, _GRID_DEPTH, _GRID_DIMENSIONS = 0.8, 7.0, 4
_CLOUD, FULL_BUDGET = 8192, 300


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


class _Explorer:
    def __init__(self, evaluate: LogLikelihoods, parameters: Parameters, mode: Mode) -> None:
        self._evaluate, self.parameters, self.mode = evaluate, parameters, mode
        self.size = len(mode.point)
        self.chart = Chart(parameters, mode)
        sd = np.sqrt(np.diag(mode.covariance))
        values, vectors = np.linalg.eigh(mode.covariance / np.outer(sd, sd))
        # Of all roots of the covariance, the one whose axes lie nearest the parameters' own.
        self.root = sd[:, None] * (vectors * np.sqrt(values)) @ vectors.T
        self.proposal = Proposal.normal(mode.point, mode.covariance)
        self.points, self.values = np.zeros((0, self.size)), np.zeros(0)

    def add(self, points: Array) -> Array:
        """Evaluate the points, and return their log posterior."""
        values = np.nan_to_num(self._evaluate(points), nan=-np.inf, neginf=-np.inf)
        self.points, self.values = np.vstack([self.points, points]), np.append(self.values, values)
        return values + self.parameters.log_prior(points)

    def at(self, z: Array) -> Array:
        return self.mode.point + z @ self.root.T

    def composite(self, radius: float) -> tuple[Array, Array]:
        """A central composite design at each side's own scale, and the axial log posteriors."""
        unit, size = central_composite(self.size), self.size
        reach = min(radius, 2.0)
        axial = self.add(self.at(reach * unit[: 2 * size + 1]))
        stretch = (reach / np.sqrt(2 * np.clip(axial[0] - axial[1:], 0.1, 1e3))).clip(0.35, 2.0)
        z = radius * unit * np.where(unit > 0, stretch[:size], stretch[size:])
        return z, axial

    def refit(self) -> None:
        self.surrogate = Surrogate(self.parameters, self.mode, self.points, self.values)
        self.chart = self.surrogate.chart

    def spread(self, count: int, widen: float) -> tuple[Array, Array, Array]:
        """A cloud, its log posterior by the spline, and its log importance weights."""
        surrogate = self.surrogate
        for _ in range(6):
            cloud, log_proposal = self.proposal.points(1024, widen)
            log_posterior = surrogate(cloud)
            weights = special.softmax(log_posterior - log_proposal)
            before, self.proposal = self.proposal, self.proposal.fitted(cloud, weights)
            moves = np.abs(self.proposal.knots - before.knots).max(axis=1)
            if np.all(moves < 0.2 * np.ptp(before.knots, axis=1)):
                break
        if count > len(cloud):
            cloud, log_proposal = self.proposal.points(count, widen)
            log_posterior = surrogate(cloud)
        return cloud, log_posterior, log_posterior - log_proposal

    def refine(self, budget: int) -> float:
        """Add batches of points until the spline predicts them, and they no longer move the
        posterior's moments. Returns the spline's last error.
        """
        batch, last_error = 2 * self.size + 1, 0.0
        # Where points are cheap the data are few, and the tails are long.
        cheap, quadratic = budget >= FULL_BUDGET, (self.size + 1) * (self.size + 2) // 2
        good = 0.06 if cheap else 0.1
        fewest = quadratic * (6 if cheap else 4 if self.size > 3 else 0)
        while True:
            trusted = self.proposal
            cloud, before, log_weights = self.spread(1024, 1.2)
            near = trusted.points(256, 1.2)[0]
            candidates = self.chart.clip(np.vstack([cloud, near]))
            guess = np.append(before, self.surrogate(near))
            merit, taken = np.exp(0.25 * (guess - guess.max())), self.chart(self.points)
            new = candidates[farthest_points(self.chart(candidates), merit, taken, batch)]
            guess, truth = self.surrogate(new), self.add(new)
            # An error counts by the larger of the two densities, against that of a typical point.
            height = np.maximum(guess, truth) - self.surrogate.top + self.size / 2
            with np.errstate(invalid="ignore"):
                misses = np.fmin(np.abs(truth - guess), 3) * np.exp(np.minimum(height, 0) / 2)
            error = float(np.sqrt(np.mean(misses**2)))
            if error > 1:  # the proposal has followed a wrong spline
                self.proposal = trusted
            self.refit()
            batch = min(max(batch, len(self.points) // 3), budget - len(self.points))
            # After a bad batch, one good one may be luck.
            error, last_error = max(error, last_error / 3), error
            if batch <= self.size:
                return error
            settled = error < good and len(self.points) >= fewest
            if settled and self._drift(cloud, before, log_weights) < _GOOD_DRIFT:
                return error

    def _drift(self, cloud: Array, before: Array, log_weights: Array) -> float:
        """The largest change of a mean or sd, in sds, since the spline that weighed the cloud."""
        kept = np.isfinite(before)
        places, old = Chart(self.parameters, self.mode).fold(cloud[kept]), log_weights[kept]
        weights = special.softmax([old, old - before[kept] + self.surrogate(cloud[kept])], axis=1)
        means = weights @ places
        sds = np.sqrt(np.einsum("ki,kij->kj", weights, (places - means[:, None]) ** 2))
        return float(np.max(np.abs([means[1] - means[0], sds[1] - sds[0]]) / (sds[0] + 1e-300)))

    def weigh_directly(self) -> tuple[Array, Array]:
        """A cloud and its log importance weights by the likelihood itself, with no spline."""
        proposal = Proposal.normal(self.mode.point, self.mode.covariance)
        for count in (256, 512, 1024, 4096):
            cloud, log_proposal = proposal.points(count, 1.1)
            log_weights = self.add(cloud) - log_proposal
            proposal = proposal.fitted(cloud, special.softmax(log_weights))
        return cloud, log_weights

    def grid(self) -> None:
        """Walk outward over a regular grid while the density is high."""
        if self.size > _GRID_DIMENSIONS:
            raise InputError(
                f"A grid over {self.size} parameters is too large; the limit is "
                f"{_GRID_DIMENSIONS}. Use integration='auto' or 'ccd'."
            )
        step = _GRID_STEP if self.size < 3 else 1.3
        moves = np.vstack([np.eye(self.size, dtype=int), -np.eye(self.size, dtype=int)])
        front, seen, found = [(0,) * self.size], set(), np.zeros(0)
        while front and len(found) < 4000:
            seen.update(front)
            values = self.add(self.at(step * np.array(front)))
            found = np.append(found, values)
            high = np.array(front)[values > found.max() - _GRID_DEPTH]
            front = sorted({tuple(point) for move in moves for point in high + move} - seen)


def integrate(
    log_likelihoods: LogLikelihoods,
    parameters: Parameters,
    mode: Mode,
    method: str = "auto",
    budget: int = FULL_BUDGET,
) -> Integration:
    """`mode` is at or near that of the likelihood times `parameters.log_prior`.

    "auto" stops at about `budget` evaluations, or at the least that its spline needs. A full budget
    says that evaluations are cheap: if the spline then fails, the cloud itself is evaluated.
    """
    require_choice("integration", method, METHODS)
    size, one = len(mode.point), np.ones(1)
    if method == "mode" or not size:
        point = mode.point[None]
        top = float((log_likelihoods(point) + parameters.log_prior(point))[0])
        evidence = top + np.linalg.slogdet(2 * np.pi * mode.covariance)[1] / 2
        cloud = normal_points(mode, _CLOUD) if size else point
        return Integration(
            parameters,
            cloud,
            np.full(len(cloud), 1 / len(cloud)),
            point,
            one,
            evidence,
            0.0,
            1,
            mode,
        )
    explorer, error = _Explorer(log_likelihoods, parameters, mode), 0.0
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
        error = explorer.refine(budget)
    cloud, log_posterior, log_weights = explorer.spread(min(_CLOUD, 2048 * size), 1.1)
    # A cloud that lies well above or below every evaluated point has followed an extrapolation.
    height = special.softmax(log_weights) @ np.maximum(log_posterior - explorer.surrogate.top, -1e6)
    error = max(error, height, -height - size - 3)
    if method == "auto" and error > _DOUBTFUL_ERROR and budget >= FULL_BUDGET:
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
        mode,
    )
