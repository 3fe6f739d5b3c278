"""Coordinates in which the posterior is near a standard normal.

The stronger the correlation or the larger the dispersion, the less the data say about the
coefficients. That makes a funnel, which the chart opens out by scaling those coordinates.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyspatial.arrays import Array
from pyspatial.inference.mode import Mode
from pyspatial.models.copula.likelihood import Likelihood
from pyspatial.models.copula.objective import Maximum

_REACH = 1.5  # in sds, of the points where the funnel's width is measured
_MOST_PAIRS = 300  # of a coefficient and another parameter


def upper_root(covariance: Array) -> Array:
    return np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]


@dataclass(frozen=True)
class Chart:
    """u = centre + root (x exp(funnel x)), for points along the last axis.

    `root` is upper triangular. `funnel` scales the coefficients of the mean by the other entries.
    """

    centre: Array
    root: Array
    funnel: Array

    @classmethod
    def about(cls, likelihood: Likelihood, maximum: Maximum) -> "Chart":
        space, first = likelihood.space, likelihood.space.n_mean
        root = np.linalg.qr(maximum.root[::-1].T).R.T[::-1, ::-1]
        funnel = np.zeros_like(root)
        if 0 < first * (space.size - first) <= _MOST_PAIRS:
            ends = _REACH * np.array([root.T[first:], -root.T[first:]])[:, :, None]
            steps = np.vstack([np.zeros(space.size), root.T[:first], -root.T[:first]])
            u = maximum.u + ends + steps
            points = likelihood.points(space.theta(u.reshape(-1, space.size)), 1e-4)
            values = np.reshape([x.approximate() if x else np.nan for x in points], u.shape[:-1])
            with np.errstate(all="ignore"):
                middle, high, low = np.split(values + space.log_prior(u), [1, 1 + first], axis=-1)
                above, below = np.log(2 * middle - high - low)
                slopes = np.nan_to_num((below - above).T / (4 * _REACH))
            funnel[:first, first:] = np.clip(slopes, -0.7, 0.7)
        return cls(maximum.u, root, funnel)

    def to_u(self, x: Array) -> Array:
        return self.centre + (x * np.exp(x @ self.funnel.T)) @ self.root.T

    def _whitened(self, u: Array) -> Array:
        return np.linalg.solve(self.root, (u - self.centre).T).T

    def log_scales(self, u: Array) -> Array:
        return self._whitened(u) @ self.funnel.T

    def to_x(self, u: Array) -> Array:
        return self._whitened(u) * np.exp(-self.log_scales(u))

    def log_jacobian(self, x: Array) -> Array:
        return x @ self.funnel.sum(axis=0) + np.log(np.abs(np.diag(self.root))).sum()

    def of_mode(self, mode: Mode) -> Mode:
        root = np.linalg.solve(self.root, np.linalg.cholesky(mode.covariance))
        return replace(mode, point=self.to_x(mode.point), covariance=root @ root.T)
