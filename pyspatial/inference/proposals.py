"""Mixtures of multivariate t distributions that learn a posterior's shape from weighted draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pyspatial.arrays import Array

_FREEDOM = 10.0
_EFFECTIVE_PER_DIMENSION = 25  # draws that a further component needs


@dataclass(frozen=True)
class Mixture:
    """Components are along the first axis."""

    shares: Array
    centres: Array
    roots: Array
    freedom: float = _FREEDOM

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """From scrambled quasi-random points. `count` is a power of two."""
        from scipy.stats import qmc

        cube = qmc.Sobol(self.centres.shape[1] + 2, rng=rng).random(count) + 2.0**-32
        which = np.searchsorted(np.cumsum(self.shares)[:-1], cube[:, 0])
        stretch = np.sqrt(self.freedom / special.chdtri(self.freedom, cube[:, 1:2]))
        steps = special.ndtri(cube[:, 2:]) * stretch
        draws = np.empty_like(steps)
        for j, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            draws[which == j] = centre + steps[which == j] @ root.T
        return draws

    @cached_property
    def _log_constants(self) -> Array:
        size, half = self.centres.shape[1], self.freedom / 2
        gammas = special.gammaln(half + size / 2) - special.gammaln(half)
        spread = np.linalg.slogdet(self.roots)[1] + size / 2 * np.log(np.pi * self.freedom)
        return np.log(self.shares) + gammas - spread

    def _squares(self, x: Array) -> Array:
        whitened = np.linalg.inv(self.roots) @ np.swapaxes(x - self.centres[:, None], 1, 2)
        return np.sum(whitened**2, axis=1)

    def _log_terms(self, squares: Array) -> Array:
        power = (self.freedom + self.centres.shape[1]) / 2
        return self._log_constants[:, None] - power * np.log1p(squares / self.freedom)

    def log_density(self, x: Array) -> Array:
        return np.logaddexp.reduce(self._log_terms(self._squares(x)), axis=0)

    def _split(self, x: Array, weights: Array) -> "Mixture":
        """Halve the largest component along the direction in which the draws are most skewed."""
        j = int(self.shares.argmax())
        own = weights * special.softmax(self._log_terms(self._squares(x)), axis=0)[j]
        whitened = np.linalg.solve(self.roots[j], (x - self.centres[j]).T).T
        direction = (own * (np.sum(whitened**2, axis=1) - x.shape[1])) @ whitened
        step = 0.6 * self.roots[j] @ direction / np.linalg.norm(direction)
        shares, centres = np.append(self.shares, 0), np.vstack([self.centres, self.centres[j]])
        shares[[j, -1]] = shares[j] / 2
        centres[[j, -1]] += [step, -step]
        return Mixture(shares, centres, np.concatenate([self.roots, self.roots[[j]]]))

    def adapted(self, x: Array, log_weights: Array) -> "Mixture":
        """By weighted EM. Each component is drawn toward its past, in case its draws are few."""
        size, power = x.shape[1], 1.0
        while 1 / np.sum((weights := special.softmax(power * log_weights)) ** 2) < 5 * size:
            if (power := 0.7 * power) < 0.01:
                return self
        counts = weights / np.sum(weights**2)
        enough = counts.sum() > _EFFECTIVE_PER_DIMENSION * size * len(self.shares) ** 0.5
        mixture = past = self._split(x, weights) if enough and len(self.shares) < 6 else self
        prior, covariances = 2.0 * size, past.roots @ np.swapaxes(past.roots, 1, 2)
        for _ in range(12):
            squares = mixture._squares(x)
            owned = counts * special.softmax(mixture._log_terms(squares), axis=0)
            pull = owned * (_FREEDOM + size) / (_FREEDOM + squares)
            centres = (pull @ x + past.centres) / (pull.sum(axis=1) + 1)[:, None]
            offsets, totals = x - centres[:, None], owned.sum(axis=1) + prior
            scatter = np.swapaxes(offsets * pull[..., None], 1, 2) @ offsets + prior * covariances
            roots = np.linalg.cholesky(scatter / totals[:, None, None])
            mixture = Mixture(totals / totals.sum(), centres, roots)
        return mixture
