"""The probability that a normal vector lies in a rectangle, some of whose sides may be points.

Expectation propagation gives a smooth approximation. Its Gaussian then steers a sequential
sampler (GHK with a look ahead, quasi-random points and resampling), whose estimate is unbiased.
Both cost time in proportion to the length of the vector.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.linalg import rectangle_particles as particles
from pyspatial.linalg import rectangle_sweeps as sweeps
from pyspatial.linalg.rectangle_interval import log_masses

_DIMENSIONS = 64  # of the quasi-random points; longer blocks reuse them under fresh shifts


class Innovations(NamedTuple):
    """A zero-mean normal vector Z as a recursion in independent standard normals e.

        Z[t] = x[0] + scale[t] e[t]
        next x[i] = transition[t, i] x[0] + x[i + 1] + gain[t, i] e[t]

    Block b holds t from starts[b] up to starts[b + 1] and begins with x = 0. An ARMA process needs
    a short state x. For any other covariance, `gain` holds the columns of the Cholesky factor.
    """

    starts: Array
    scale: Array
    gain: Array
    transition: Array

    @classmethod
    def from_covariance(cls, covariance: Array) -> "Innovations":
        root = np.linalg.cholesky(covariance)
        n = len(root)
        # Rows of the transpose, re-read at a stride one longer, start just past the diagonal.
        skewed = np.append(root.T, np.zeros(n)).reshape(n, n + 1)
        gain = np.ascontiguousarray(skewed[:, 1 : max(n, 2)])
        return cls(np.array([0, n]), np.diag(root).copy(), gain, np.zeros_like(gain))

    def colour(self, innovations: Array) -> Array:
        """Z, given e."""
        return particles.colour(tuple(self), innovations)


@lru_cache(maxsize=8)
def _points(count: int) -> Array:
    """Sobol points as bits, one row for each dimension. `count` is a power of two."""
    from scipy.stats import qmc

    sobol = qmc.Sobol(_DIMENSIONS, bits=particles.POINT_BITS, rng=0)
    return np.ascontiguousarray((sobol.random(count).T * 2**particles.POINT_BITS).astype(np.int32))


class Rectangle:
    """lower < Z < upper. Where the two are equal Z is known, and a density takes part."""

    def __init__(
        self, form: Innovations, lower: Array, upper: Array, tolerance: float = 1e-8
    ) -> None:
        self._form, self.lower, self.upper = tuple(form), lower, upper
        self.form, self._starts, self._tolerance = form, form.starts, tolerance
        self._sites = np.empty(len(lower)), np.empty(len(lower))
        self._filtered = sweeps.filter_sites(self._form, lower, upper, *self._sites, True)
        self.all_points = bool((lower == upper).all())

    @cached_property
    def _propagated(self) -> tuple[Array, Array, bool]:
        return sweeps.propagate(self._form, self.lower, self.upper, *self._sites, self._tolerance)

    @property
    def cavities(self) -> tuple[Array, Array]:
        """The approximate mean and variance of each Z[t] given all the other sides."""
        return self._propagated[:2]

    @property
    def settled(self) -> bool:
        return self.all_points or self._propagated[2]

    @cached_property
    def proper(self) -> Array:
        """The sides that are neither a point nor the whole line."""
        return (self.lower < self.upper) & (np.isfinite(self.lower) | np.isfinite(self.upper))

    @cached_property
    def is_exact(self) -> bool:
        """Whether `approximate` is: no block has two proper intervals, or none is correlated."""
        if not self._form[2].any():
            return True
        return bool(self._by_block(self.proper.astype(int)).max() <= 1)

    @property
    def work(self) -> float:
        """The cost of one particle, in draws from an interval."""
        n, rank = self._form[2].shape
        return n * (1 + rank / 200)

    def _by_block(self, terms: Array) -> Array:
        return np.add.reduceat(terms, self._starts[:-1])

    def _site_terms(self, mean: Array, variance: Array) -> Array:
        location, noise = self._sites
        return log_masses(location, location, mean, variance + noise)

    def site_log_density(self, form: Innovations | None = None) -> Array:
        """The log density of the sites, in one term for each t.

        As a function of `form`, its sum has the same gradient as that of `approximate`.
        """
        if not self.all_points:
            _ = self._propagated
        recursion = self._form if form is None else tuple(form)
        moments = sweeps.filter_sites(recursion, self.lower, self.upper, *self._sites, False)
        return self._site_terms(*moments)

    @cached_property
    def _log_sites(self) -> Array:
        return self._by_block(self.site_log_density())

    def leave_one_out(self) -> Array:
        """The approximate log probability of each side given all the others."""
        return log_masses(self.lower, self.upper, *self.cavities)

    def one_step(self) -> Array:
        """The approximate log probability of each side given the earlier ones."""
        return log_masses(self.lower, self.upper, *self._filtered)

    def approximate(self) -> Array:
        """The log probability of each block, by expectation propagation."""
        if self.all_points:
            return self._by_block(self.one_step())
        misfit = self.leave_one_out() - self._site_terms(*self.cavities)
        return self._log_sites + self._by_block(misfit)

    @cached_property
    def _ahead(self) -> tuple[Array, Array, Array]:
        _ = self._propagated
        n, rank = self._form[2].shape
        ahead = np.empty(n), np.empty((n, rank)), np.empty(n)
        sweeps.look_ahead(self._form, *self._sites, np.ones(len(self._starts) - 1, bool), ahead)
        return ahead

    def _shifts(self, rng: np.random.Generator) -> Array:
        return rng.integers(2**particles.POINT_BITS, size=(2, len(self.lower)), dtype=np.int32)

    def _simulate(self, rng: np.random.Generator, count: int, path: Array) -> Array:
        bounds, points = (self.lower, self.upper), _points(count)
        return self._log_sites + particles.simulate(
            self._form, bounds, self._sites, self._ahead, points, self._shifts(rng), path
        )

    def estimate(self, rng: np.random.Generator, count: int, repeats: int) -> Array:
        """Logs of independent unbiased estimates from `count` particles, as (repeat, block)."""
        return np.array([self._simulate(rng, count, np.empty(0)) for _ in range(repeats)])

    def draw(self, rng: np.random.Generator, count: int) -> tuple[float, Array]:
        """The log of an unbiased estimate of the probability, and a Z that it weights properly."""
        if self.all_points:
            return float(self.one_step().sum()), self.lower
        path = np.empty(len(self.lower))
        return float(self._simulate(rng, count, path).sum()), path

    def conditional_tails(self, rng: np.random.Generator, count: int) -> Array:
        """Log probabilities below, above and within each side, given the earlier sides."""
        if self.proper.any():
            bounds = self.lower, self.upper
            return particles.filter_tails(self._form, *bounds, _points(count), self._shifts(rng))
        mean, sd = self._filtered[0], np.sqrt(self._filtered[1])
        tails = special.log_ndtr([(self.lower - mean) / sd, (mean - self.upper) / sd])
        return np.vstack([tails, np.where(self.lower == self.upper, -np.inf, 0.0)])


def pool(estimates: Array) -> tuple[float, Array]:
    """The log probability from `Rectangle.estimate`, and the same without each repeat in turn."""
    repeats = len(estimates)
    total = special.logsumexp(estimates, axis=0)
    rest = [special.logsumexp(np.delete(estimates, i, axis=0), axis=0) for i in range(repeats)]
    return float((total - np.log(repeats)).sum()), (rest - np.log(repeats - 1)).sum(axis=1)


def jackknife_error(without_each: Array) -> Array:
    """The standard error of a statistic, from its values without each repeat (first axis)."""
    return np.sqrt(len(without_each) - 1) * without_each.std(axis=0)
