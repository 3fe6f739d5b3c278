"""The Laplace approximation, corrected for skewness by adaptive importance sampling.

Each weight holds an unbiased estimate of the likelihood, so the target is the exact posterior.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.inference.proposals import Mixture
from pyspatial.models.copula.chart import Chart
from pyspatial.models.copula.likelihood import Likelihood
from pyspatial.models.copula.objective import Objective
from pyspatial.models.copula.search import find_summits
from pyspatial.models.copula.simulated import most_particles
from pyspatial.progress import Advance
from pyspatial.results.importance import RELIABLE_K, smooth_weights
from pyspatial.results.result import Problem

_LEAST_ROUND = 512
_NOISE = 0.25  # the sd of a simulated log likelihood that costs little in effective draws
_LEAST_EFFECTIVE = 400
_GOOD_K = 0.5
_HEAVY_TAILS = 20  # a kurtosis; that of a normal distribution is 3
MOST_ROUNDS = 20
_TOLERANCE = 1e-3  # of expectation propagation, which only steers the particles here


def _standard_squares(u: Array, weights: Array) -> Array:
    squares = (u - weights @ u) ** 2
    return squares / np.maximum(weights @ squares, 1e-30 * squares.max(axis=0) + 1e-300)


@dataclass(frozen=True)
class Cloud:
    """Weighted draws of u."""

    u: Array
    weights: Array
    chart: Chart
    log_evidence: float
    pareto_k: float
    sd_error: float  # the largest relative Monte Carlo error of a posterior sd
    converged: bool

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def kurtosis(self) -> float:
        """The largest, over the coordinates."""
        return float(np.max(self.weights @ _standard_squares(self.u, self.weights) ** 2))

    def problems(self, wanted: float) -> list[Problem]:
        remedy = 'Fit with method="hmc".'
        if not self.converged:
            return [Problem("The search for the posterior mode did not converge.", remedy)]
        least = min(_LEAST_EFFECTIVE, wanted / 2)
        if self.pareto_k > RELIABLE_K or self.effective < least or self.sd_error**2 > 0.8 / least:
            what = (
                "The posterior is too far from normal for the importance correction "
                f"({self.effective:.0f} effective draws, Pareto k {self.pareto_k:.2f}, "
                f"sds uncertain by {self.sd_error:.0%})."
            )
            return [Problem(what, f"{remedy} More draws= may also do.")]
        if self.kurtosis > _HEAVY_TAILS:
            what = (
                f"The posterior has a long thin tail (kurtosis {self.kurtosis:.0f}), whose far end "
                "the importance correction may have missed, making sds too small."
            )
            return [Problem(what, 'Fit with method="hmc", or narrow the priors.')]
        return []


def _particles(likelihood: Likelihood, u: Array, rng: np.random.Generator) -> int:
    """How many make the noise of one estimate small; 0 where the likelihood is exact."""
    point = likelihood.at(u)
    if point is None or point.rectangle.is_exact:
        return 0
    count, most = 4, most_particles(point.rectangle, _LEAST_ROUND)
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
    return values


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
    chart = Chart.about(likelihood, best)
    centres = chart.to_x(np.array([x.u for x in summits]))
    roots = np.array([np.linalg.solve(chart.root, x.root) for x in summits])
    proposals = [Mixture(shares, centres, 1.2 * roots, freedom=4.0)]
    x, log_posterior, log_proposals = np.zeros((0, space.size)), np.zeros(0), np.zeros(0)
    count = max(_LEAST_ROUND, 2 ** math.ceil(math.log2(wanted / 3)))
    while True:
        new = proposals[-1].draw(rng, count)
        u = chart.to_u(new)
        values = _log_likelihoods(likelihood, u, particles, rng) + space.log_prior(u)
        kept = np.isfinite(values)
        log_proposals = np.append(
            np.logaddexp(log_proposals, proposals[-1].log_density(x)),
            np.logaddexp.reduce([each.log_density(new[kept]) for each in proposals], axis=0),
        )
        x = np.vstack([x, new[kept]])
        log_posterior = np.append(log_posterior, (values + chart.log_jacobian(new))[kept])
        raw = log_posterior - log_proposals
        u, weights = chart.to_u(x), np.exp(smooth_weights(raw)[0])
        # Variances need the tails, so the weights are judged and adapted with those stressed.
        squares = _standard_squares(u, weights)
        stressed = raw + np.log(0.5 + squares.mean(axis=1))
        k = float(smooth_weights(np.array([raw, stressed]))[1].max())
        sd_error = float(np.sqrt(weights**2 @ (squares - 1) ** 2).max() / 2)
        log_evidence = special.logsumexp(raw) - np.log(count)
        cloud = Cloud(u, weights, chart, log_evidence, k, sd_error, best.converged)
        advance(1)
        settled = cloud.effective >= wanted and k < _GOOD_K and sd_error < 1 / np.sqrt(wanted)
        if settled or len(proposals) >= most_rounds:
            return cloud
        # Aiming at a flatter posterior draws the proposal out along any ridge.
        flattening = 0.6 / np.sqrt(space.size + 1)
        proposals.append(proposals[-1].adapted(x, stressed - flattening * log_posterior))
