"""A regression whose coefficients are sampled along with the parameters."""

import numpy as np

from scripts.benchmarks.promise.exact.families import Likelihood, offset_of
from scripts.benchmarks.promise.exact.field import positions
from scripts.benchmarks.promise.exact.priors import Regression, Space


class Explicit:
    """With no latent term. Subclasses add one, or a copula."""

    method, aim, budget = "closed form", 0.012, 60_000

    def __init__(self, pair, priors):
        self.regression = regression = Regression(pair, priors)
        self.space = Space(priors, leading=len(regression.names))
        self.likelihood = Likelihood(pair.family, pair.data)
        self.design, self.offset = regression.design(pair.data), offset_of(pair.data)
        self.rows = positions(len(pair.data))
        self.labels = [("coefficient", name, 0) for name in regression.names]
        self.labels += [("prediction", "", i) for i in self.rows]
        # Searches start from least squares, since most of a vague prior has no likelihood at all.
        residuals = self.likelihood.guess() - self.offset - self.design @ regression.mean
        whitened = self.design @ regression.root
        ridge = residuals.var() * np.eye(len(regression.names))
        self.leading_start = np.linalg.solve(whitened.T @ whitened + ridge, residuals @ whitened)

    def unpack(self, u):
        """The parameters, the coefficients, the fixed part of eta, and the family's parameter."""
        values = self.space.values(u)
        beta = self.regression.values(u[:, : self.space.leading])
        own = self.likelihood.own(values, len(u))[:, None]
        return values, beta, beta @ self.design.T + self.offset, own

    def log_margins(self, eta, own):
        return (self.likelihood.kernel(eta, own)[0] + self.likelihood.constant(own)).sum(axis=1)

    def evaluate(self, u, rng=None):
        _, beta, eta, own = self.unpack(u)
        means = np.hstack([beta, eta[:, self.rows]])
        return self.log_margins(eta, own), means, 0 * means

    def smooth(self, u):
        return self.evaluate(u)[0]
