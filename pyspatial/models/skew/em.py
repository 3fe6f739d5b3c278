"""Maximum likelihood by Monte Carlo EM with a Newton step.

With the field as the missing data nearly all the information is missing, and EM crawls. Here the
missing data are u, the field whitened by its Gaussian approximation at the same parameters. Any
such change of variables leaves the likelihood exact; this one leaves little information missing.
The score is the mean of the complete-data score, and the information is Louis's.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.importance import bridge_estimate
from pyspatial.core.result import Problem
from pyspatial.errors import FitError, listing
from pyspatial.models.skew.chains import CHAINS, Chains, Whitened
from pyspatial.models.skew.propagation import EPSites
from pyspatial.models.skew.search import Box, approximate_maximum
from pyspatial.models.skew.target import Target
from pyspatial.progress import progress_bar

_SHORTEST, _LONGEST = 10, 400  # draws of each chain in one E-step
_DIFFERENCE = 2e-3


@dataclass
class Iteration:
    """Vectors and matrices cover the coordinates in `moving`: those that are not at a bound."""

    point: Array
    draws: int
    moving: Array
    covariance: Array
    definite: bool
    step: Array
    error: Array

    def in_standard_errors(self, vector: Array) -> float:
        return float(np.max(np.abs(vector) / np.sqrt(self.covariance.diagonal()), initial=0))


class EM:
    """A point is z, then the coordinates of `box`."""

    def __init__(self, target: Target, chains: Chains) -> None:
        self.target, self.chains, self.box = target, chains, Box(target)
        scalars, z = approximate_maximum(target, self.box)
        self.point, self.split = np.r_[z, scalars], len(z)
        self.low = np.r_[np.full(len(z), -np.inf), self.box.low]
        self.high = np.r_[np.full(len(z), np.inf), self.box.high]
        self.history: list[Iteration] = []
        self.converged = False
        self._ep_sites: EPSites | None = None
        # A unit of each coordinate changes the linear predictor by about the field's sd.
        reach = np.abs(target.rows.design).max(axis=0, initial=0)
        spread = self.box.values(self.box.start)["field_sd"]
        self._units = np.r_[spread / np.maximum(reach, 1e-100), np.ones(len(scalars))]

    def _given(self, point: Array) -> tuple[Target, dict]:
        rows = self.target.rows.given(point[: self.split])
        return replace(self.target, rows=rows), self.box.values(point[self.split :])

    def _propagate(self, point: Array) -> EPSites | None:
        target, values = self._given(point)
        found = target.approximate(values, self._ep_sites, tolerance=1e-5)
        return found.ep_sites if found else None

    def _whitened(self, point: Array, ep_sites: EPSites) -> Whitened:
        target, values = self._given(point)
        return Whitened(target.gaussian(values, ep_sites), target.log_z(values))

    def draw(self, length: int) -> tuple[Whitened, Array]:
        """The E-step."""
        self._ep_sites = self._propagate(self.point)
        if self._ep_sites is None:
            raise FitError('EM reached parameters too extreme to compute. Use method="laplace".')
        here = self._whitened(self.point, self._ep_sites)
        return here, self.chains.run(here, 4 if self.history else 15, length)

    def _derivatives(self, here: Whitened, u: Array) -> tuple[Array, Array]:
        """Each draw's score, and the mean complete-data information, by differences."""
        assert self._ep_sites is not None
        centre, size = self._ep_sites, len(self.point)
        steps = _DIFFERENCE * self._units
        ahead = [self._propagate(self.point + move) or centre for move in np.diag(steps)]

        def at(*moves: tuple[int, int]) -> Array:
            """The EP sites follow the parameters linearly, which keeps the differences smooth."""
            point, precision, shift = self.point.copy(), centre.precision, centre.shift
            for i, sign in moves:
                point[i] += sign * steps[i]
                precision = precision + sign * (ahead[i].precision - centre.precision)
                shift = shift + sign * (ahead[i].shift - centre.shift)
            return self._whitened(point, EPSites(precision, shift)).log_density(u) - base

        base = here.log_density(u)
        up, down = (
            np.reshape([at((i, x)) for i in range(size)], (size, len(base))) for x in (1, -1)
        )
        bends = (up + down).mean(axis=1)
        hessian = np.diag(bends)
        for i, j in combinations(range(size), 2):
            both = np.mean(at((i, 1), (j, 1)) + at((i, -1), (j, -1)))
            hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
        return (up - down) / (2 * steps[:, None]), -hessian / np.outer(steps, steps)

    def _newton(self, scores: Array, complete: Array) -> Iteration:
        by_chain = scores.reshape(len(scores), scores.shape[1] // CHAINS, CHAINS).mean(axis=1)
        score = by_chain.mean(axis=1)
        slack = 0.01 + 2 * by_chain.std(axis=1) / np.sqrt(CHAINS)
        held = (self.point <= self.low) & (score < slack)
        held |= (self.point >= self.high) & (score > -slack)
        moving, units = ~held, self._units[~held]
        centred = (scores - score[:, None])[moving]
        observed = complete[np.ix_(moving, moving)] - centred @ centred.T / scores.shape[1]
        values, vectors = np.linalg.eigh(observed * np.outer(units, units))
        vectors *= units[:, None]
        covariance = vectors / np.maximum(np.abs(values), 1e-6) @ vectors.T
        steps = covariance @ by_chain[moving]  # the chains are independent
        error = steps.std(axis=1, ddof=1) / np.sqrt(CHAINS)
        definite = bool(np.all(values > 1e-6))
        return Iteration(
            self.point, scores.shape[1], moving, covariance, definite, steps.mean(axis=1), error
        )

    def _advance(self, here: Whitened, u: Array, last: Iteration) -> None:
        """Take as much of the step as raises the likelihood, by reweighting the draws."""
        step, base = np.zeros(len(self.point)), here.log_density(u)
        step[last.moving] = last.step
        step /= max(1.0, np.max(np.abs(step[self.split :]), initial=0))
        for _ in range(8):
            point = np.clip(self.point + step, self.low, self.high)
            if ep_sites := self._propagate(point):
                gain = self._whitened(point, ep_sites).log_density(u) - base
                if special.logsumexp(gain) > np.log(len(gain)):
                    self.point = point
                    return
            step /= 2

    def run(self, tolerance: float, iterations: int, progress: bool) -> None:
        """Stop once the Monte Carlo error is under `tolerance` standard errors, and the step is
        within three times that. Once the step is lost in a larger error, draw more."""
        length = _SHORTEST
        with progress_bar("EM", None, progress) as advance:
            while not self.converged and len(self.history) < iterations:
                here, u = self.draw(length)
                last = self._newton(*self._derivatives(here, u))
                self.history.append(last)
                self._advance(here, u, last)
                step, error = map(last.in_standard_errors, (last.step, last.error))
                self.converged = last.definite and error < tolerance and step < 3 * tolerance
                if step < 3 * max(error, tolerance) and not self.converged:
                    if length == _LONGEST:
                        break
                    growth = np.clip(1.3 * (error / tolerance) ** 2, 1.5, 8)
                    length = min(int(length * growth), _LONGEST)
                advance(1)

    def problems(self) -> list[Problem]:
        last, found = self.history[-1], []
        bayes = 'fit with method="laplace" or "hmc"'
        if at_bound := list(self.box.names[~last.moving[self.split :]]):
            what = (
                f"The likelihood is highest with {listing(at_bound)} at a bound. That has no "
                "standard error, and the others take it as known."
            )
            found.append(Problem(what, f"Fix it with priors=, or {bayes}."))
        if not last.definite:
            what = "The likelihood is flat in some direction, so there are no standard errors."
            found.append(Problem(what, f"Fix a parameter with priors=, or {bayes}."))
        elif not self.converged and last.draws == _LONGEST * CHAINS:
            error = last.in_standard_errors(last.error)
            what = f"With the most draws, EM's Monte Carlo error is {error:.2g} standard errors."
            found.append(Problem(what, f"Raise tolerance= if that will do, or {bayes}."))
        elif not self.converged:
            what = f"EM had not converged after {len(self.history)} iterations."
            found.append(Problem(what, "Raise max_iterations= or tolerance=; see trace()."))
        return found


def log_likelihood(here: Whitened, u: Array, rng: np.random.Generator) -> float:
    """By bridge sampling between the draws and as many from a standard normal."""
    return bridge_estimate(here.excess(u), here.excess(rng.standard_normal(u.shape)))
