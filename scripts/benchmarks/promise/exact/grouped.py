"""One independent effect for each group, integrated out by adaptive quadrature."""

import numpy as np
from scipy import special

from scripts.benchmarks.promise.exact.explicit import Explicit
from scripts.benchmarks.promise.exact.field import positions

# A trapezoid rule in asinh of the distance from the mode: fine there, and reaching 20 sds.
REACH, FEWEST_GAPS, MOST_GAPS = 3.0, 32, 512
# The nodes are doubled until leaving out every other one moves the log likelihood by less.
TOLERANCE = 0.01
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
            if not (slope**2 / curvature > 1e-3).any():
                break
        return effect, curvature**-0.5

    def _integrate(self, fixed, own, sd, mode, width, gaps, most_gaps):
        """Each group's log integral, and the mean and variance of its effect."""
        steps = np.linspace(-REACH, REACH, gaps + 1)[:, None, None]
        effects = mode + 2 * width * np.sinh(steps)
        rows = [self.likelihood.kernel(fixed + x[:, self.groups], own)[0] for x in effects]
        heights = self._by_group(np.array(rows)) - (effects / sd) ** 2 / 2 + np.log(np.cosh(steps))
        weights = special.softmax(heights, axis=0)
        totals = heights.max(axis=0) + np.log(width / (sd * gaps * weights.max(axis=0)))
        mean = (weights * effects).sum(axis=0)
        found = np.array([totals, mean, (weights * (effects - mean) ** 2).sum(axis=0)])
        rough = abs(np.log(2 * weights[::2].sum(axis=0))).sum(axis=1) > TOLERANCE
        if rough.any() and gaps < most_gaps:
            again = (x[rough] for x in (fixed, own, sd, mode, width))
            found[:, rough] = self._integrate(*again, 2 * gaps, most_gaps)
        return found

    def evaluate(self, u, rng=None, most_gaps=MOST_GAPS):
        values, beta, fixed, own = self.unpack(u)
        sd = values[f"{self.name}_sd"][:, None]
        modes = self._modes(fixed, own, sd**-2.0)
        totals, mean, variance = self._integrate(fixed, own, sd, *modes, FEWEST_GAPS, most_gaps)
        log_likelihood = totals.sum(axis=1) + self.likelihood.constant(own).sum(axis=1)
        of_rows = self.groups[self.rows]
        means = [beta, fixed[:, self.rows] + mean[:, of_rows], mean[:, self.shown]]
        variances = [0 * beta, variance[:, of_rows], variance[:, self.shown]]
        return log_likelihood, np.hstack(means), np.hstack(variances)

    def smooth(self, u):
        return self.evaluate(u, most_gaps=FEWEST_GAPS)[0]
