"""A correlated intercept and slope for each group, integrated out on a lattice about their mode.

The lattice is shifted at random, which makes the trapezoid rule unbiased however coarse it is.
"""

import numpy as np
from scipy import special

from scripts.benchmarks.promise.exact.explicit import Explicit
from scripts.benchmarks.promise.exact.field import positions

# Along each axis the nodes are even in asinh of the distance from the mode, and reach 15 sds.
REACH, NODES, WIDTH = 2.7, 12, 2.0
NEWTON_STEPS = 40


class Sloped(Explicit):
    """The rows are sorted by group. A group's effects are `root` z, with z standard normal."""

    method, aim, budget = "quadrature", 0.016, 30_000

    def __init__(self, pair, priors):
        super().__init__(pair, priors)
        (term,) = pair.terms
        self.name, self.groups = term.name, pair.data[term.term.column].to_numpy()
        self.firsts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        self.columns = np.column_stack([np.ones(len(pair.data)), pair.data.x])
        self.shown = positions(2 * len(self.firsts))
        self.labels += [("effect", self.name, i) for i in self.shown]

    def _by_group(self, x):
        return np.add.reduceat(x, self.firsts, axis=1)

    def _root(self, values):
        first, second = (values[f"{self.name}_{x}_sd"] for x in ("Intercept", "x"))
        rho = values[f"{self.name}_cor_Intercept_x"]
        entries = [first, 0 * first, second * rho, second * np.sqrt(1 - rho**2)]
        return np.column_stack(entries).reshape(-1, 2, 2)

    def _modes(self, fixed, own, loads):
        """Each group's mode of z, and a root of the covariance that its curvature implies."""
        squares = loads[..., None] * loads[..., None, :]
        z = np.zeros((len(fixed), len(self.firsts), 2))
        for _ in range(NEWTON_STEPS):
            eta = fixed + (loads * z[:, self.groups]).sum(-1)
            slope = self._by_group(self.likelihood.kernel(eta, own)[1][..., None] * loads) - z
            bends = self._by_group(self.likelihood.curvature(eta, own)[..., None, None] * squares)
            a, b, d = 1 + bends[..., 0, 0], bends[..., 0, 1], 1 + bends[..., 1, 1]
            first, second = a**-0.5, np.maximum(d - b**2 / a, 1) ** -0.5
            spread = np.stack([first, -b / a * second, 0 * a, second], -1).reshape(*a.shape, 2, 2)
            step = (spread @ (spread.mT @ slope[..., None]))[..., 0]
            moves = abs((loads * step[:, self.groups]).sum(-1))
            z = z + step / np.maximum(np.maximum.reduceat(moves, self.firsts, 1) / 2, 1)[..., None]
            if not (slope * step > 1e-6).any():
                break
        return z, spread

    def evaluate(self, u, rng=None):
        values, beta, fixed, own = self.unpack(u)
        root = self._root(values)
        loads = self.columns @ root
        mode, spread = self._modes(fixed, own, loads)
        shift = 0.5 + 0 * mode if rng is None else rng.random(mode.shape)
        cells = np.indices((NODES, NODES)).reshape(2, -1)
        steps = (np.arange(NODES) + shift[..., None]) * (2 * REACH / NODES) - REACH
        offsets, log_widths = (
            x[:, :, [[0], [1]], cells] for x in (WIDTH * np.sinh(steps), np.log(np.cosh(steps)))
        )
        z = mode[..., None] + spread @ offsets  # (point, group, axis, node)
        heights = (log_widths - z**2 / 2).sum(axis=2)
        for k, at in enumerate(z):
            eta = fixed[k] + np.einsum("ra,ran->nr", loads[k], at[self.groups])
            heights[k] += self._by_group(self.likelihood.kernel(eta, own[k])[0]).T
        weights = special.softmax(heights, axis=2)
        totals = heights.max(axis=2) + np.log(
            spread[..., 0, 0] * spread[..., 1, 1] / weights.max(2)
        )
        log_likelihood = totals.sum(axis=1) + self.likelihood.constant(own).sum(axis=1)

        effects = root[:, None] @ z
        mean = (effects @ weights[..., None])[..., 0]
        effects -= mean[..., None]
        covariance = effects * weights[:, :, None] @ effects.mT
        columns, of_rows = self.columns[self.rows], self.groups[self.rows]
        means = [
            beta,
            fixed[:, self.rows] + (mean[:, of_rows] * columns).sum(-1),
            mean.reshape(len(u), -1)[:, self.shown],
        ]
        variances = [
            0 * beta,
            np.einsum("ra,krab,rb->kr", columns, covariance[:, of_rows], columns),
            np.einsum("kgaa->kga", covariance).reshape(len(u), -1)[:, self.shown],
        ]
        return log_likelihood, np.hstack(means), np.hstack(variances)

    def smooth(self, u):
        return self.evaluate(u)[0]
