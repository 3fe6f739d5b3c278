"""A Gaussian copula with continuous margins, whose likelihood has a closed form."""

import numpy as np
from scipy import special

from scripts.benchmarks.promise.exact.explicit import Explicit
from scripts.benchmarks.promise.exact.field import cholesky_roots, forward, log_diagonal, positions
from scripts.benchmarks.promise.exact.terms import distances_of, lags

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


class Copula(Explicit):
    """For an ARMA up to (1, 1), exchangeable clusters and the exponential kernel."""

    def __init__(self, pair, priors):
        super().__init__(pair, priors)
        self.kind, self.n = type(pair.terms[0]).__name__, len(pair.data)
        self.ahead = np.zeros(0, int)
        if self.kind == "ARMA":
            self.ahead = positions(len(pair.future), 2)
            self.future = self.regression.design(pair.future)[self.ahead]
            self.index = lags(self.n + len(pair.future))
        elif self.kind == "Clustered":
            groups = pair.data.a.to_numpy()
            self.index = np.where(groups[:, None] == groups, 1, 2) - np.eye(self.n, dtype=int)
        else:
            self.distances, self.index = distances_of(pair.data)
        self.labels += [("forecast", "", i) for i in self.ahead]

    def _correlations(self, values):
        """The table from which `index` picks."""
        if self.kind == "Clustered":
            return values["rho"][:, None] * [0, 1, 0] + [1, 0, 0]
        if self.kind == "Spatial":
            table = np.exp(-self.distances / values["range"][:, None])
            table[:, 1:] *= 1 - values["nugget"][:, None]
            return table
        ar = values["ar1"][:, None]
        ma = values.get("ma1", 0 * values["ar1"])[:, None]
        first = (1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2)
        return np.hstack([np.ones_like(ar), first * ar ** np.arange(len(self.index) - 1)])

    def _whiten(self, u):
        values, beta, eta, own = self.unpack(u)
        below, above = self.likelihood.tails(eta, own)
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        table = self._correlations(values)
        roots, valid = cholesky_roots(table.take(self.index[: self.n, : self.n], axis=1))
        white = forward(roots, scores[..., None])[..., 0]
        dependence = (scores**2 - white**2).sum(axis=1) / 2 - log_diagonal(roots)
        found = np.where(valid, self.log_margins(eta, own) + dependence, -np.inf)
        return found, beta, eta, own, table, roots, white

    def smooth(self, u):
        return self._whiten(u)[0]

    def evaluate(self, u, rng):
        log_likelihood, beta, eta, own, table, roots, white = self._whiten(u)
        known = np.hstack([beta, eta[:, self.rows]])
        if not len(self.ahead):
            return log_likelihood, known, 0 * known
        gain = forward(roots, table.take(self.index[: self.n, self.n + self.ahead], axis=1))
        spread = np.sqrt((1 - (gain**2).sum(axis=1)).clip(0))
        scores = (white[:, None] @ gain)[:, 0] + spread * NODES[:, None, None]
        responses = self.likelihood.linked_at_score(scores, beta @ self.future.T, own)
        mean = np.tensordot(WEIGHTS, responses, 1)
        variance = np.tensordot(WEIGHTS, (responses - mean) ** 2, 1)
        return log_likelihood, np.hstack([known, mean]), np.hstack([0 * known, variance])
