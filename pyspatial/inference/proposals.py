"""Distributions from which to draw values of the parameters, for importance weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.inference.mode import Mode
from pyspatial.inference.sobol import even_points

_FREEDOM, _WIDE_FREEDOM = 10.0, 4.0
_EFFECTIVE_PER_DIMENSION = 6  # draws that each component needs
_MOST_COMPONENTS, _SPLITS_AT_ONCE = 14, 3
_GUARD_WIDTH = 1.5  # times the fitted sds


class Proposal(Protocol):
    def draw(self, rng: np.random.Generator, count: int) -> Array: ...

    def log_density(self, x: Array) -> Array: ...


@dataclass(frozen=True)
class StudentMixture:
    """Multivariate t distributions, along the first axis, that can learn a posterior's shape."""

    shares: Array
    centres: Array
    roots: Array
    freedom: float = _FREEDOM

    @classmethod
    def about(cls, modes: Sequence[Mode]) -> "StudentMixture":
        """A wide component at each mode. Light ones get more than their share, to be measured."""
        shares = 0.7 * special.softmax([mode.log_mass for mode in modes]) + 0.3 / len(modes)
        roots = np.linalg.cholesky([mode.covariance for mode in modes])
        return cls(shares, np.array([mode.point for mode in modes]), 1.2 * roots, _WIDE_FREEDOM)

    def joined(self, other: "StudentMixture", share: float) -> "StudentMixture":
        """With the components of `other`, which get this share."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        centres, roots = np.vstack([self.centres, other.centres]), [self.roots, other.roots]
        return StudentMixture(shares, centres, np.concatenate(roots), self.freedom)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        cube = even_points(rng, count, self.centres.shape[1] + 2)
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

    def squares(self, x: Array) -> Array:
        whitened = np.linalg.inv(self.roots) @ np.swapaxes(x - self.centres[:, None], 1, 2)
        return np.sum(whitened**2, axis=1)

    def log_terms(self, squares: Array) -> Array:
        power = (self.freedom + self.centres.shape[1]) / 2
        return self._log_constants[:, None] - power * np.log1p(squares / self.freedom)

    def log_components(self, x: Array) -> Array:
        """Each component's share times its density, by component and point."""
        return self.log_terms(self.squares(x))

    def log_density(self, x: Array) -> Array:
        return np.logaddexp.reduce(self.log_components(x), axis=0)

    def _split(self, x: Array, weights: Array) -> "StudentMixture":
        """Halve the largest component along the direction in which the draws are most skewed."""
        j = int(self.shares.argmax())
        own = weights * special.softmax(self.log_components(x), axis=0)[j]
        whitened = np.linalg.solve(self.roots[j], (x - self.centres[j]).T).T
        direction = (own * (np.sum(whitened**2, axis=1) - x.shape[1])) @ whitened
        step = 0.6 * self.roots[j] @ direction / np.linalg.norm(direction)
        shares, centres = np.append(self.shares, 0), np.vstack([self.centres, self.centres[j]])
        shares[[j, -1]] = shares[j] / 2
        centres[[j, -1]] += [step, -step]
        return StudentMixture(shares, centres, np.concatenate([self.roots, self.roots[[j]]]))

    def adapted(self, x: Array, log_weights: Array) -> "StudentMixture":
        """By weighted EM. Each component is drawn toward its past, in case its draws are few."""
        size, power = x.shape[1], 1.0
        while 1 / np.sum((weights := special.softmax(power * log_weights)) ** 2) < 5 * size:
            if (power := 0.7 * power) < 0.01:
                return self
        counts = weights / np.sum(weights**2)
        mixture = self
        needed = size * max(_EFFECTIVE_PER_DIMENSION, size**2 / 12)  # covariances outgrow that
        wanted = min(counts.sum() / needed, _MOST_COMPONENTS)
        for _ in range(min(int(wanted) - len(self.shares), _SPLITS_AT_ONCE)):
            mixture = mixture._split(x, weights)
        past = mixture
        prior, covariances = 2.0 * size, past.roots @ np.swapaxes(past.roots, 1, 2)
        for _ in range(8):
            squares = mixture.squares(x)
            owned = counts * special.softmax(mixture.log_terms(squares), axis=0)
            pull = owned * (_FREEDOM + size) / (_FREEDOM + squares)
            centres = (pull @ x + past.centres) / (pull.sum(axis=1) + 1)[:, None]
            offsets, totals = x - centres[:, None], owned.sum(axis=1) + prior
            scatter = np.swapaxes(offsets * pull[..., None], 1, 2) @ offsets + prior * covariances
            roots = np.linalg.cholesky(scatter / totals[:, None, None])
            mixture = StudentMixture(totals / totals.sum(), centres, roots)
        return mixture


@dataclass(frozen=True)
class PriorGuard:
    """A wide normal with one parameter at a time, or all of them, drawn from the prior instead.

    It reaches the plateaus where the likelihood levels off, which no fit about a mode suggests.
    """

    parameters: Parameters
    centre: Array
    covariance: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        size = len(self.centre)
        cube = even_points(rng, count, size + 2)
        root = _GUARD_WIDTH * np.linalg.cholesky(self.covariance)
        draws = self.centre + special.ndtri(cube[:, 2:]) @ root.T
        which = (cube[:, 0] * (size + 1)).astype(int)
        for j, member in enumerate(self.parameters.free):
            for rows, levels in ((which == j, cube[:, 1]), (which == size, cube[:, 2 + j])):
                draws[rows, j] = member.unconstrain(member.quantile(levels[rows]))
        return draws

    def log_density(self, x: Array) -> Array:
        precision, gaps = np.linalg.inv(self.covariance) / _GUARD_WIDTH**2, x - self.centre
        pulls, own = gaps @ precision, precision.diagonal()
        joint = np.linalg.slogdet(precision / (2 * np.pi))[1] - np.vecdot(pulls, gaps)
        given_the_rest = np.log(own / (2 * np.pi)) - pulls**2 / own
        priors = np.nan_to_num(self.parameters.log_priors(x), nan=-np.inf, posinf=-np.inf)
        terms = np.column_stack([(joint[:, None] - given_the_rest) / 2 + priors, priors.sum(1)])
        return np.logaddexp.reduce(terms, axis=1) - np.log(len(own) + 1)


@dataclass(frozen=True)
class Blend:
    """Proposals, each of which gives a fixed number of the draws."""

    parts: Sequence[Proposal]
    counts: Sequence[int]

    def draw(self, rng: np.random.Generator) -> Array:
        pairs = zip(self.parts, self.counts, strict=True)
        draws = np.vstack([part.draw(rng, count) for part, count in pairs])
        return draws[np.isfinite(draws).all(axis=1)]  # others lie on a bound, and have no weight

    def log_intensity(self, x: Array) -> Array:
        """The log of the density times the number of draws."""
        pairs = zip(self.parts, self.counts, strict=True)
        return np.logaddexp.reduce([np.log(n) + part.log_density(x) for part, n in pairs], axis=0)


def guarded(
    fitted: Proposal, parameters: Parameters, bulk: Mode, count: int, share: float
) -> Blend:
    """`fitted`, with this `share` of the draws given to heavy tails about `bulk` and the prior."""
    root = _GUARD_WIDTH * np.linalg.cholesky(bulk.covariance)
    tails = StudentMixture(np.ones(1), bulk.point[None], root[None], 3.0)
    each = max(1, round(share * count / 2))
    guard = PriorGuard(parameters, bulk.point, bulk.covariance)
    return Blend([fitted, tails, guard], [count - 2 * each, each, each])


def bulk_of(points: Array, weights: Array, mode: Mode) -> Mode:
    """The mean and covariance of weighted points; the fewer in effect, the more like `mode`."""
    kept = 1 / (1 + 1 / (weights @ weights) / (2 * points.shape[1]))
    mean = weights @ points
    covariance = ((points - mean).T * weights) @ (points - mean)
    return Mode(mean, mode.value, kept * mode.covariance + (1 - kept) * covariance, True)
