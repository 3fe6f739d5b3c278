"""One independent effect for each group, integrated out by adaptive quadrature."""

import numpy as np
from scipy import special

from scripts.benchmarks.promise.exact.explicit import Explicit
from scripts.benchmarks.promise.exact.field import positions

# A trapezoid rule in asinh of the distance from the mode: fine there, and reaching 14 sds.
_STEPS = np.linspace(-2.65, 2.65, 19)
NODES, LOG_WIDTHS = 2 * np.sinh(_STEPS), np.log(np.cosh(_STEPS))
NEWTON_STEPS = 30


class Grouped(Explicit):
    """The rows are sorted by group."""

    method, aim, budget = "quadrature", 0.012, 30_000

    def __init__(self, pair, priors):
        super().__init__(pair, priors)
        column = pair.terms[0].column
        self.name, self.groups = f"iid_{column}", pair.data[column].to_numpy()
        self.firsts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        self.shown = positions(len(self.firsts))
        self.labels += [("effect", self.name, i) for i in self.shown]

    def _by_group(self, x):
        return np.add.reduceat(x, self.firsts, axis=-1)

    def _modes(self, fixed, own, precision):
        """Each group's mode and the sd that its curvature implies."""
        guess = self.likelihood.guess()
        weight = self.likelihood.curvature(guess, own)
        effect = self._by_group(weight * (guess - fixed)) / (self._by_group(weight) + precision)
        for _ in range(NEWTON_STEPS):
            eta = fixed + effect[:, self.groups]
            slope = self._by_group(self.likelihood.kernel(eta, own)[1]) - precision * effect
            curvature = self._by_group(self.likelihood.curvature(eta, own)) + precision
            effect = effect + (slope / curvature).clip(-1, 1)
            if np.nanquantile((slope**2 / curvature).max(axis=1), 0.8) < 1e-3:
                break
        return effect, curvature**-0.5

    def evaluate(self, u, rng=None):
        values, beta, fixed, own = self.unpack(u)
        sd = values[f"{self.name}_sd"][:, None]
        mode, width = self._modes(fixed, own, sd**-2.0)
        effects = mode + width * NODES[:, None, None]
        rows = [self.likelihood.kernel(fixed + x[:, self.groups], own)[0] for x in effects]
        heights = self._by_group(np.array(rows)) - (effects / sd) ** 2 / 2
        heights += LOG_WIDTHS[:, None, None]
        weights = special.softmax(heights, axis=0)
        totals = heights.max(axis=0) - np.log(weights.max(axis=0)) + np.log(width / sd)
        log_likelihood = totals.sum(axis=1) + self.likelihood.constant(own).sum(axis=1)

        mean = (weights * effects).sum(axis=0)
        variance = (weights * (effects - mean) ** 2).sum(axis=0)
        of_rows = self.groups[self.rows]
        means = [beta, fixed[:, self.rows] + mean[:, of_rows], mean[:, self.shown]]
        variances = [0 * beta, variance[:, of_rows], variance[:, self.shown]]
        return log_likelihood, np.hstack(means), np.hstack(variances)
