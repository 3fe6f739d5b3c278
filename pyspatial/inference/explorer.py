"""Chooses where to evaluate the likelihood of the parameters."""

from dataclasses import replace

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.errors import InputError
from pyspatial.inference.designs import central_composite, farthest_points
from pyspatial.inference.evidence import Evaluations, Target
from pyspatial.inference.mode import Mode
from pyspatial.inference.surrogate import Copula, Surrogate, charts_about

_GOOD_ERROR, _GOOD_DRIFT = 0.1, 0.03  # in the log density, and in sds
_OFF_CENTRE = 1.5  # in sds: the search's mode is then a poor centre for the real likelihood
_GRID_STEP, _GRID_DEPTH, _GRID_DIMENSIONS = 0.8, 7.0, 4


class Explorer:
    """The `points` evaluated so far, what was `found` there, and a spline through that."""

    def __init__(self, target: Target, mode: Mode) -> None:
        self.target, self.parameters, self.size = target, target.parameters, len(mode.point)
        self._centre_on(mode)
        sd = np.sqrt(np.diag(mode.covariance))
        values, vectors = np.linalg.eigh(mode.covariance / np.outer(sd, sd))
        # Of all roots of the covariance, the one whose axes lie nearest the parameters' own.
        self.root = sd[:, None] * (vectors * np.sqrt(values)) @ vectors.T

    def _centre_on(self, mode: Mode) -> None:
        self.mode, self._charts = mode, charts_about(self.parameters, mode)
        self.chart = self._charts[0]
        self.proposal = Copula.normal(mode.point, mode.covariance)
        self.points, self._found = np.zeros((0, self.size)), list[Evaluations]()

    @property
    def found(self) -> Evaluations:
        return Evaluations.joined(self._found)

    def include(self, points: Array, found: Evaluations) -> None:
        self.points = np.vstack([self.points, points])
        self._found.append(found)

    def add(self, points: Array) -> Array:
        """Evaluate the points, and return their log posterior."""
        found = self.target.evaluate(points)
        self.include(points, found)
        return found.log_likelihoods + self.target.log_prior(points)

    def at(self, z: Array) -> Array:
        return self.mode.point + z @ self.root.T

    def composite(self, radius: float) -> tuple[Array, Array]:
        """A central composite design at each side's own scale, and the axial log posteriors."""
        unit, size = central_composite(self.size), self.size
        reach = min(radius, 2.0)
        axial = self._axial(reach * unit[: 2 * size + 1])
        stretch = (reach / np.sqrt(2 * np.clip(axial[0] - axial[1:], 0.1, 1e3))).clip(0.35, 2.0)
        z = radius * unit * np.where(unit > 0, stretch[:size], stretch[size:])
        return z, axial

    def _axial(self, z: Array) -> Array:
        """The search may have used a rougher likelihood. Follow the real one to its own mode."""
        for _ in range(6):
            axial = self.add(self.at(z))
            ahead, behind = np.split(axial[1:] - axial[0], 2)
            rise = np.maximum(ahead, behind).clip(0) / z.max()
            step = np.sign(ahead - behind) * np.where(rise > 0, rise + z.max() / 2, 0)
            if not np.isfinite(step).all() or np.abs(step).max() < _OFF_CENTRE:
                return axial
            self._centre_on(replace(self.mode, point=self.at(step.clip(-4, 4))))
        return self.add(self.at(z))

    def refit(self) -> None:
        self.surrogate = Surrogate(self.target, self._charts, self.points, self.found)
        self.chart = self.surrogate.chart

    def _guess(self, points: Array) -> Array:
        return self.surrogate.log_posterior(points)

    def _adapted(self, widen: float) -> tuple[Array, Array, Array]:
        """Fit the proposal to the surrogate. Returns the last cloud, the surrogate's log density
        there, and the cloud's own.
        """
        for _ in range(6):
            cloud, log_proposal = self.proposal.points(min(1024, 256 * self.size), widen)
            guess = self._guess(cloud)
            weights = special.softmax(guess - log_proposal)
            before, self.proposal = self.proposal, self.proposal.fitted(cloud, weights)
            moves = np.abs(self.proposal.knots - before.knots).max(axis=1)
            if np.all(moves < 0.2 * np.ptp(before.knots, axis=1)):
                break
        return cloud, guess, log_proposal

    def spread(self, count: int, widen: float) -> tuple[Array, Evaluations, Array]:
        """A cloud of `count` points, the surrogate there, and their log weights."""
        self._adapted(widen)
        cloud, log_proposal = self.proposal.points(count, widen)
        guess = self.surrogate(cloud)
        return cloud, guess, guess.log_likelihoods - log_proposal

    def refine(self, budget: int, cheap: bool) -> float:
        """Add batches of points until the spline predicts them, and they no longer move the
        posterior's moments. Returns the spline's last error.
        """
        batch, last_error = 2 * self.size + 1, 0.0
        quadratic = (self.size + 1) * (self.size + 2) // 2
        fewest = quadratic * (5 if cheap else 0)  # few data make long tails
        while True:
            trusted = self.proposal
            cloud, before, log_proposal = self._adapted(1.2)
            log_weights = before - log_proposal
            near = trusted.points(256, 1.2)[0]
            candidates = self.chart.clip(np.vstack([cloud, near]))
            guess = np.append(before, self._guess(near))
            merit, taken = np.exp(0.25 * (guess - guess.max())), self.chart(self.points)
            new = candidates[farthest_points(self.chart(candidates), merit, taken, batch)]
            guess, truth = self._guess(new), self.add(new)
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
            settled = error < _GOOD_ERROR and len(self.points) >= fewest
            if settled and self._drift(cloud, before, log_weights) < _GOOD_DRIFT:
                return error

    def _drift(self, cloud: Array, before: Array, log_weights: Array) -> float:
        """The largest change of a mean or sd, in sds, since the spline that weighed the cloud."""
        kept = np.isfinite(before)
        places, old = self._charts[0].fold(cloud[kept]), log_weights[kept]
        weights = special.softmax([old, old - before[kept] + self._guess(cloud[kept])], axis=1)
        means = weights @ places
        sds = np.sqrt(np.einsum("ki,kij->kj", weights, (places - means[:, None]) ** 2))
        return float(np.max(np.abs([means[1] - means[0], sds[1] - sds[0]]) / (sds[0] + 1e-300)))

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
