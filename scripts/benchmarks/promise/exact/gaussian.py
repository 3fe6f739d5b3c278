"""A Gaussian response: everything but the parameters is integrated out by dense algebra."""

import numpy as np

from scripts.benchmarks.promise.exact.field import Field, cholesky_roots, forward, log_diagonal


class Gaussian:
    method, aim, budget = "dense algebra", 0.014, 60_000

    def __init__(self, pair, priors):
        self.kind, self.field = pair.kind, Field(pair, priors)
        self.space, self.labels = self.field.space, self.field.labels
        self.residuals = pair.data.y.dropna().to_numpy() - self.field.mean[: self.field.n]
        self.forecasts = [j for j, label in enumerate(self.labels) if label[0] == "forecast"]
        if self.kind == "SpaceTimeDLM":
            self.areas = len(pair.adjacency)
            self.error_field = self.field.terms.field("sigma", "sigma_phi")

    def _add_errors(self, covariance, values):
        """Returns the variance of each forecast's own error."""
        if self.kind == "SpaceTimeDLM":
            block = self.error_field(values).reshape(-1, self.areas, self.areas)
            for start in range(0, self.field.n, self.areas):
                covariance[:, start : start + self.areas, start : start + self.areas] += block
            areas = [self.labels[j][2] % self.areas for j in self.forecasts]
            return block[:, areas, areas]
        variance = (values["sigma"] ** 2 * values.get("nugget_ratio", 1))[:, None]
        np.einsum("bii->bi", covariance)[:] += variance
        return variance

    def _factor(self, covariance):
        roots, valid = cholesky_roots(covariance)
        white = forward(roots, [self.residuals[:, None]] * len(roots))[..., 0]
        log_likelihood = -log_diagonal(roots) - (white**2).sum(axis=1) / 2
        return roots, white, np.where(valid, log_likelihood, -np.inf)

    def smooth(self, u):
        values = self.space.values(u)
        (covariance,) = self.field.covariances(values, len(u), parts=1)
        self._add_errors(covariance, values)
        return self._factor(covariance)[2]

    def evaluate(self, u, rng):
        values = self.space.values(u)
        covariance, cross, variance = self.field.covariances(values, len(u))
        variance[:, self.forecasts] += self._add_errors(covariance, values)
        roots, white, log_likelihood = self._factor(covariance)
        gain = forward(roots, cross)
        mean = self.field.mean[self.field.n :] + (white[:, None] @ gain)[:, 0]
        return log_likelihood, mean, variance - np.einsum("bnq,bnq->bq", gain, gain)
