"""Any response: the latent field is integrated out by annealed importance sampling (Neal 2001).

Chains start from a normal approximation and are tempered to the exact posterior given the
parameters, so that their mean weight is an unbiased estimate of the likelihood.
"""

import numpy as np
from scipy import special
from scipy.linalg import lapack

from scripts.benchmarks.promise.exact.families import DISCRETE, Likelihood
from scripts.benchmarks.promise.exact.field import Field, cholesky_roots, forward, log_diagonal

CHAINS = 6
FEWEST_STEPS, MOST_STEPS = 3, 48
# The variance of the chains' log weights that the number of steps aims at.
WEIGHT_VARIANCE = 0.5
# Of its trace, added to a covariance that may be singular: a few times its rounding error.
JITTER = 2e-14
NEWTON_STEPS, HALVINGS = 40, 25


class Tempered:
    method, aim, budget = "tempered sampling", 0.018, 20_000

    def __init__(self, pair, priors, likelihood=None):
        """A `likelihood` with a matrix `reading` is of that matrix times the field's rows."""
        self.field = Field(pair, priors)
        self.space, self.labels = self.field.space, self.field.labels
        self.likelihood = likelihood or Likelihood(pair.family, pair.data.iloc[self.field.observed])
        self.prior_mean = self._read(self.field.mean[: self.field.n])
        self.start, self.highest = self.likelihood.guess(), -np.inf
        self.steps, self._spreads = 2 * FEWEST_STEPS, []

    def _read(self, x):
        return self.likelihood.reading @ x if hasattr(self.likelihood, "reading") else x

    def _approximate(self, root, own, tolerance):
        """With eta = mean + root z: the mode of z, eta, its log density, the rows' curvatures, and
        the upper root of the precision that they give.
        """
        z, eta, height = np.zeros(self.field.n), self.start, -np.inf
        slope = self.likelihood.kernel(eta, own)[1]
        for _ in range(NEWTON_STEPS):
            curvature = self.likelihood.curvature(eta, own)
            weighted = root * np.sqrt(curvature)[:, None]
            precision = weighted.T @ weighted
            precision.flat[:: len(z) + 1] += 1
            pull = (slope + curvature * (eta - self.prior_mean)) @ root
            upper, goal, failure = lapack.dposv(precision.T, pull, overwrite_a=True)
            if failure:
                return None
            for _ in range(HALVINGS):
                eta = self.prior_mean + root @ goal
                value, slope = self.likelihood.kernel(eta, own)
                reached = value.sum() - goal @ goal / 2
                if reached > height - tolerance:
                    break
                goal = (goal + z) / 2
            z, gain, height = goal, reached - height, reached
            if not gain > tolerance:
                break
        return z, eta, height, curvature, np.triu(upper)

    def _approximations(self, covariance, values, tolerance):
        diagonal = np.einsum("bii->bi", covariance)
        diagonal += JITTER * diagonal.sum(axis=1, keepdims=True)
        roots, valid = cholesky_roots(covariance)
        own = self.likelihood.own(values, len(roots))
        found = [
            self._approximate(*each, tolerance) for each in zip(self._read(roots), own, strict=True)
        ]
        valid &= [each is not None for each in found]
        zeros = np.zeros(self.field.n)
        nothing = zeros, self.start, -np.inf, 0 * self.start, np.eye(self.field.n)
        parts = [np.array(x) for x in zip(*(each or nothing for each in found), strict=True)]
        constant = self.likelihood.constant(own[:, None]).sum(axis=1) - log_diagonal(parts[-1])
        return roots, own, np.where(valid, constant, -np.inf), *parts

    def smooth(self, u):
        """Laplace's approximation, which only guides the search."""
        values = self.space.values(u)
        (covariance,) = self.field.covariances(values, len(u), parts=1)
        _, _, constant, _, eta, height, _, _ = self._approximations(covariance, values, 1e-5)
        found = np.nan_to_num(constant + height, nan=-np.inf, neginf=-np.inf)
        # A continuous response can pin eta, so that only the response itself is a safe start.
        if found.max() > self.highest and self.likelihood.family in DISCRETE:
            self.start, self.highest = eta[found.argmax()], found.max()
        return found

    def evaluate(self, u, rng):
        values = self.space.values(u)
        covariance, cross, variance = self.field.covariances(values, len(u))
        roots, own, constant, z, eta, _, curvature, upper = self._approximations(
            covariance, values, 0.05
        )
        to_z = np.array([lapack.dtrtri(each)[0] for each in upper])
        to_eta, tilt = self._read(roots @ to_z), z[:, None] @ to_z

        def excess(e):
            """The log of posterior over approximation at z + to_z e, and its gradient."""
            shift = e @ to_eta.mT
            value, slope = self.likelihood.kernel(eta[:, None] + shift, own[:, None, None])
            bent = curvature[:, None] * shift
            height = (value + bent * shift / 2).sum(-1) - (tilt * e).sum(-1)
            return height, (slope + bent) @ to_eta - tilt

        e, log_weights = anneal(excess, (len(u), CHAINS, self.field.n), self.steps, rng)
        log_likelihood = constant - (z**2).sum(axis=1) / 2
        log_likelihood += special.logsumexp(log_weights, axis=1) - np.log(CHAINS)
        self._spreads.extend(log_weights.var(axis=1, ddof=1))

        gain, weights = forward(roots, cross), special.softmax(log_weights, axis=1)[:, None]
        each = (z[:, None] + e @ to_z.mT) @ gain
        mean = weights @ each
        variance += (weights @ (each - mean) ** 2)[:, 0] - np.einsum("bnq,bnq->bq", gain, gain)
        return log_likelihood, self.field.mean[self.field.n :] + mean[:, 0], variance

    @property
    def cost(self):
        """Of an evaluation, in those with the fewest steps."""
        return 1 + (self.steps - FEWEST_STEPS) / 12

    def adapt(self):
        """Sets the next batch's number of steps from the last one's weights."""
        wanted = self.steps * np.nanquantile(self._spreads, 0.7) / WEIGHT_VARIANCE
        self.steps = int(np.clip(np.nan_to_num(wanted), FEWEST_STEPS, MOST_STEPS))
        self._spreads = []


def anneal(excess, shape, steps, rng):
    """From a standard normal to that times exp(excess), by Hamiltonian moves that are exact for
    the normal. Returns the end points and their log weights.
    """
    e = rng.standard_normal(shape)
    value, slope = excess(e)
    log_weights, previous = np.zeros(shape[:-1]), 0.0
    for power in (np.arange(1, steps + 1) / steps) ** 1.5:
        log_weights += (power - previous) * value
        previous = power
        angle = rng.uniform(0.3, 1.4, (*shape[:-1], 1))
        kick, momentum = power * np.tan(angle / 2), rng.standard_normal(shape)
        pushed = momentum + kick * slope
        moved = e * np.cos(angle) + pushed * np.sin(angle)
        new_value, new_slope = excess(moved)
        final = pushed * np.cos(angle) - e * np.sin(angle) + kick * new_slope
        energy = (e * e + momentum * momentum - moved * moved - final * final).sum(-1) / 2
        accept = power * (new_value - value) + energy > -rng.standard_exponential(shape[:-1])
        e[accept], slope[accept] = moved[accept], new_slope[accept]
        value[accept] = new_value[accept]
    return e, np.nan_to_num(log_weights, nan=-1e300)
