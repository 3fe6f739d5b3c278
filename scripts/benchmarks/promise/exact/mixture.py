"""Mixtures of t distributions, as proposals for importance sampling."""

import numpy as np
from scipy import special

FREEDOM = 6
FITTED_POINTS, EM_STEPS = 3000, 12


class Mixture:
    def __init__(self, components):
        """Each component is a weight, a centre and a scale matrix."""
        weights, self.centres, scales = map(np.array, zip(*components, strict=True))
        self.weights, self.roots = weights / weights.sum(), np.linalg.cholesky(scales)
        self._inverses = np.linalg.inv(self.roots)

    def sample(self, count, rng):
        chosen = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + rng.random()) / count)
        normals = rng.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))
        return self.centres[chosen] + stretch * (self.roots[chosen] @ normals)[..., 0]

    def log_terms(self, points):
        """For each component and point, up to a constant that only the dimension sets."""
        white = self._inverses @ (points.T - self.centres[..., None])
        heights = np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        distances = np.einsum("kin,kin->kn", white, white)
        return heights[:, None] - (FREEDOM + points.shape[1]) / 2 * np.log1p(distances / FREEDOM)

    def log_density(self, points):
        terms = self.log_terms(points)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))


def defended(components):
    """Adds wider copies, copies that are as wide as the prior along one axis, and the prior."""
    size = len(components[0][1])
    total = sum(weight for weight, _, _ in components)
    own = [(0.78 * weight / total, centre, scale) for weight, centre, scale in components]
    wider = [(0.1 * weight / total, centre, 5 * scale) for weight, centre, scale in components]
    _, centre, scale = max(components, key=lambda component: component[0])
    along = [(0.08 / size, centre, scale + 2 * np.diag(axis)) for axis in np.eye(size)]
    return Mixture([*own, *wider, *along, (0.04, np.zeros(size), np.eye(size))])


def fit_components(points, weights, count, rng):
    """Up to `count` components for the weighted points, by EM from random centres."""
    picks = np.searchsorted(np.cumsum(weights), (np.arange(FITTED_POINTS) + 0.5) / FITTED_POINTS)
    kept, repeats = np.unique(picks, return_counts=True)
    points, weights, size = points[kept], repeats / FITTED_POINTS, points.shape[1]
    effective = 1 / (weights @ weights)
    overall = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0)) + 1e-12 * np.eye(size)
    count = int(np.clip(effective / (15 * size), 1, count))
    components = [(1.0, x, overall / 2) for x in points[rng.choice(len(points), count, p=weights)]]
    for _ in range(EM_STEPS):
        shares = special.softmax(Mixture(components).log_terms(points), axis=0) * weights
        components = []
        for share in shares[shares.sum(axis=1) > 0.002]:
            centre = share @ points / share.sum()
            scatter = (share * (points - centre).T) @ (points - centre)
            # A few points' worth of the overall spread keeps a small component from collapsing.
            borrowed = size / 2 / effective
            scale = (scatter + borrowed * overall) / (share.sum() + borrowed)
            components.append((share.sum(), centre, 0.9 * scale))
    return components
