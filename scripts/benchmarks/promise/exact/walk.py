"""A random walk under heavy-tailed noise, by a forward and a backward filter on a grid of levels.

The walk has a mode for each choice of outliers, and annealing from one of them misses the others.
The intercept's prior, over a hundred times wider than its posterior, is taken as flat.
"""

import numpy as np
from scipy import fft, linalg

from scripts.benchmarks.promise.exact.field import positions
from scripts.benchmarks.promise.exact.priors import Space
from scripts.benchmarks.promise.exact.responses import log_density

LEVELS = 1024
MARGIN = 0.4  # on each side, in ranges of the response
ROUNDING = 1e-14  # of a transform, relative to its largest value


class Walk:
    method, aim, budget = "filter on a grid", 0.02, 12_000

    def __init__(self, pair, priors):
        self.y, self.space = pair.data.y.to_numpy(), Space(priors)
        self.rows = positions(len(self.y))
        self.labels = [("prediction", "", i) for i in self.rows]
        self.levels = self.y.min() + np.ptp(self.y) * np.linspace(-MARGIN, 1 + MARGIN, LEVELS)
        differences = np.diff(np.eye(len(self.y)), axis=0)
        variances = np.diag(linalg.pinvh(differences.T @ differences, rtol=1e-12))
        self.unit = np.exp(np.log(variances).mean() / 2)

    def evaluate(self, u, rng=None):
        values = {name: x[:, None] for name, x in self.space.values(u).items()}
        gap = self.levels[1] - self.levels[0]
        # A step keeps its variance, and a row's density its mass, even if narrower than the grid.
        step = values["rw1_t_sd"] / (self.unit * gap)
        spectrum = np.exp(step**2 * (np.cos(2 * np.pi * fft.rfftfreq(LEVELS)) - 1))
        seen = np.exp(log_density("student_t", self.y[:, None, None], 1, self.levels, values))
        seen /= np.where(values["sigma"] < 2 * gap, gap * seen.sum(axis=-1, keepdims=True), 1)

        def sweep(seen):
            ahead, log_likelihood = [np.ones((len(u), LEVELS))], 0
            for each in seen:
                joint = ahead[-1] * each
                total = joint.sum(axis=1, keepdims=True)
                moved = fft.irfft(fft.rfft(joint / total) * spectrum)
                ahead.append(np.where(moved > ROUNDING, moved, 0))
                log_likelihood += np.log(total[:, 0])
            return np.array(ahead[:-1]), log_likelihood

        (forward, log_likelihood), backward = sweep(seen), sweep(seen[::-1])[0][::-1]
        weights = (forward * seen * backward)[self.rows]
        weights /= weights.sum(axis=-1, keepdims=True)
        centred = self.levels - self.y.mean()
        mean = weights @ centred
        return log_likelihood, self.y.mean() + mean.T, (weights @ centred**2 - mean**2).T

    def smooth(self, u):
        return self.evaluate(u)[0]
