"""Chooses where to evaluate the likelihood of the parameters."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.errors import InputError
from pyspatial.inference.designs import central_composite, farthest_points
from pyspatial.inference.mode import Mode
from pyspatial.inference.surrogate import Chart, Proposal, Surrogate

LogLikelihoods = Callable[[Array], Array]  # of each row; -inf where it cannot be computed

_GOOD_DRIFT = 0.025
_GRID_STEP, _GRID_DEPTH, _GRID_DIMENSIONS = 0.8, 7.0, 4


class Explorer:
    """The `points` evaluated so far, their log-likelihood `values`, and a spline through them."""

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

    def refine(self, budget: int, cheap: bool) -> float:
        """Add batches of points until the spline predicts them, and they no longer move the
        posterior's moments. Returns the spline's last error.
        """
        batch, last_error = 2 * self.size + 1, 0.0
        # Where points are cheap the data are few, and the tails are long.
        quadratic = (self.size + 1) * (self.size + 2) // 2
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
