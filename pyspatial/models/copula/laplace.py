"""The Laplace approximation, corrected for skewness by adaptive importance sampling.

Each weight holds an unbiased estimate of the likelihood, so the target is the exact posterior.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.models.copula.likelihood import Likelihood
from pyspatial.models.copula.objective import Objective
from pyspatial.models.copula.proposal import Mixture
from pyspatial.models.copula.search import find_summits
from pyspatial.models.copula.simulated import most_particles
from pyspatial.progress import Advance
from pyspatial.results.importance import RELIABLE_K, smooth_weights
from pyspatial.results.result import Problem

ROUND = 512
_NOISE = 0.25  # the sd of a simulated log likelihood that costs little in effective draws
_LEAST_EFFECTIVE = 400
_TOLERANCE = 1e-3  # of expectation propagation, which only steers the particles here


@dataclass(frozen=True)
class Cloud:
    """Weighted draws of u."""

    u: Array
    weights: Array
    log_likelihood: Array
    log_evidence: float
    pareto_k: float
    converged: bool

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def resample(self, rng: np.random.Generator, count: int) -> Array:
        """Positions in the cloud, by systematic resampling."""
        levels = (np.arange(count) + rng.random()) / count * self.weights.sum()
        return rng.permutation(np.searchsorted(np.cumsum(self.weights), levels))

    def problems(self, wanted: float) -> list[Problem]:
        remedy = 'Fit with method="hmc".'
        if not self.converged:
            return [Problem("The search for the posterior mode did not converge.", remedy)]
        if self.pareto_k > RELIABLE_K or self.effective < min(_LEAST_EFFECTIVE, wanted / 2):
            what = (
                "The posterior is too far from normal for the importance correction "
                f"({self.effective:.0f} effective draws, Pareto k {self.pareto_k:.2f})."
            )
            return [Problem(what, remedy)]
        return []


def _particles(likelihood: Likelihood, u: Array, rng: np.random.Generator) -> int:
    """How many make the noise of one estimate small; 0 where the likelihood is exact."""
    point = likelihood.at(u)
    if point is None or point.rectangle.is_exact:
        return 0
    count, most = 4, most_particles(point.rectangle, ROUND)
    while count < most and point.rectangle.estimate(rng, count, 16).sum(axis=1).std() > _NOISE:
        count *= 2
    return count


def _log_likelihoods(
    likelihood: Likelihood, u: Array, particles: int, rng: np.random.Generator
) -> Array:
    values = np.full(len(u), -np.inf)
    for i, point in enumerate(likelihood.points(likelihood.space.theta(u), _TOLERANCE)):
        if point and particles:
            values[i] = point.own.sum() + point.rectangle.estimate(rng, particles, 1).sum()
        elif point:
            values[i] = point.approximate()
    return np.where(np.isnan(values), -np.inf, values)


def importance_sample(
    likelihood: Likelihood,
    wanted: float,
    most_rounds: int,
    rng: np.random.Generator,
    advance: Advance,
    simulate: bool = True,
) -> Cloud:
    """Draw in rounds, each from a better proposal, until there are `wanted` effective draws.

    Every draw is weighed against the average of all the proposals (Cornuet et al. 2012).
    """
    space, summits = likelihood.space, find_summits(Objective(likelihood, posterior=True))
    best = summits[0]
    particles = _particles(likelihood, best.u, rng) if simulate else 0
    masses = np.array([x.value + np.linalg.slogdet(x.root)[1] for x in summits])
    shares = 0.9 * special.softmax(masses) + 0.1 / len(summits)
    # In units of the best summit's curvature, where the proposals are well conditioned.
    centres = np.array([np.linalg.solve(best.root, x.u - best.u) for x in summits])
    roots = np.array([np.linalg.solve(best.root, x.root) for x in summits])
    proposals = [Mixture(shares, centres, 1.1 * roots, freedom=4.0)]
    x, values, priors = np.zeros((0, space.size)), np.zeros(0), np.zeros(0)
    while True:
        new = proposals[-1].draw(rng, ROUND)
        u = best.u + new @ best.root.T
        x, priors = np.vstack([x, new]), np.append(priors, space.log_prior(u))
        values = np.append(values, _log_likelihoods(likelihood, u, particles, rng))
        density = np.logaddexp.reduce([each.log_density(x) for each in proposals], axis=0)
        raw = np.nan_to_num(values + priors - density, nan=-np.inf, neginf=-np.inf)
        kept = np.isfinite(raw)
        smoothed, k = smooth_weights(raw[kept])
        total = special.logsumexp(raw) - np.log(ROUND) + np.linalg.slogdet(best.root)[1]
        u = best.u + x[kept] @ best.root.T
        cloud = Cloud(u, np.exp(smoothed), values[kept], total, float(k), best.converged)
        advance(1)
        if len(proposals) >= most_rounds or (cloud.effective >= wanted and k < RELIABLE_K):
            return cloud
        proposals.append(proposals[-1].adapted(x[kept], raw[kept]))
