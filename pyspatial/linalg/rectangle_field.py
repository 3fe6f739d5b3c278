"""The probability of a rectangle for a field with a sparse precision, plus independent noise.

Expectation propagation updates every site at once, so a sweep is one sparse factorisation. Sites
are as in `rectangle_sweeps`. To keep that word for them, the field is said to be at nodes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pyspatial.arrays import Array
from pyspatial.linalg import roots
from pyspatial.linalg.cholesky import Analysis, Cholesky
from pyspatial.linalg.rectangle_interval import LOG_ROOT_2PI, log_masses
from pyspatial.linalg.rectangle_sites import hermite_means, matched_sites, truncated

LEAST_NOISE = 1e-9  # bounds a site's precision, so that removing it leaves seven digits
_MOST_SWEEPS = 100
# Of the norm of the sites' errors, which is about that of the gradient in standard errors.
_ROUGH, _FINEST = 0.02, 1e-6
_REDUCTION = 1e-4  # of the error at the start, where differences of gradients will be taken
_REMEMBERED = 6  # sweeps, in Anderson's acceleration
_FIRST_ORDER, _LAST_ORDER = 3, 8  # of the Hermite series; the sites match the first two


class Pattern:
    """`members` are as in `conditionals`, and `node` gives the node of each side."""

    def __init__(self, members: Array, node: Array) -> None:
        self.members, self.node, self.size = members, node, len(members)
        self.has_repeats = len(node) > self.size

    @cached_property
    def gram(self) -> roots.Gram:
        return roots.Gram(self.members)

    @cached_property
    def analysis(self) -> Analysis:
        """Its entries are in the order of the `gram`'s."""
        entries = np.ones(len(self.gram.rows), bool), (self.gram.rows, self.gram.cols)
        return Analysis(sparse.coo_array(entries, (self.size, self.size)))

    @cached_property
    def diagonal(self) -> Array:
        return np.flatnonzero(self.gram.rows == self.gram.cols)

    @cached_property
    def _adding(self) -> sparse.csr_array:
        sides = np.arange(len(self.node))
        return sparse.csr_array((np.ones(len(sides)), (self.node, sides)))

    def by_node(self, values: Array) -> Array:
        """Sums over the sides."""
        return self._adding @ values

    def total(self, entries: Array) -> float:
        """The sum of a symmetric matrix, from its lower triangle."""
        return float(2 * entries.sum() - entries[self.diagonal].sum())


class Field:
    """Z = scale W[node] + noise of variance `nugget`, where W has the precision root' root."""

    def __init__(self, pattern: Pattern, root: Array, scale: float, nugget: float) -> None:
        if not np.isfinite(root).all():
            raise np.linalg.LinAlgError("The correlation matrix is not positive definite.")
        self.pattern, self.root, self.scale, self.nugget = pattern, root, scale, nugget

    @cached_property
    def precision(self) -> Array:
        return self.pattern.gram.values(self.root)

    def log_densities(self, w: Array) -> Array:
        """Of each node given the earlier ones."""
        whitened = roots.times(self.pattern.members, self.root, w)
        return np.log(self.root[:, -1]) - whitened**2 / 2 - LOG_ROOT_2PI

    def draw(self, rng: np.random.Generator) -> Array:
        pattern = self.pattern
        w = roots.solved(pattern.members, self.root, rng.standard_normal(pattern.size))
        noise = rng.standard_normal(len(pattern.node))
        return self.scale * w[pattern.node] + np.sqrt(self.nugget) * noise


class Given:
    """W given observations `location` of Z, whose errors have the variances `noise`."""

    def __init__(self, field: Field, location: Array, noise: Array) -> None:
        self.field, self.location, self.noise = field, location, noise
        self._spread = noise + max(field.nugget, LEAST_NOISE)
        values, pattern = field.precision.copy(), field.pattern
        values[pattern.diagonal] += pattern.by_node(field.scale**2 / self._spread)
        self.factor: Cholesky = pattern.analysis.factor(values)
        self.mean = self.mean_at(location)

    @classmethod
    def exactly(cls, field: Field, scores: Array) -> "Given":
        return cls(field, scores, np.zeros(len(scores)))

    def mean_at(self, location: Array) -> Array:
        """For other observations with the same errors. They may be columns."""
        field = self.field
        return self.factor.solve(field.pattern.by_node((location.T * field.scale / self._spread).T))

    @cached_property
    def _misfit(self) -> Array:
        return self.location - self.field.scale * self.mean[self.field.pattern.node]

    def log_density(self) -> float:
        """Of the observations."""
        errors = -(self._misfit**2 / self._spread + np.log(self._spread)) / 2 - LOG_ROOT_2PI
        prior = self.field.log_densities(self.mean) + LOG_ROOT_2PI
        return float(errors.sum() + prior.sum() - self.factor.log_det / 2)

    @cached_property
    def covariance(self) -> Array:
        """On the pattern."""
        return self.factor.selected_inverse()

    @cached_property
    def left_out(self) -> tuple[Array, Array]:
        """The mean and variance of W at each side's node, without that side."""
        pattern, pull = self.field.pattern, self.field.scale / self._spread
        precision = 1 / self.covariance[pattern.diagonal][pattern.node] - self.field.scale * pull
        return self.mean[pattern.node] - pull * self._misfit / precision, 1 / precision

    def cavities(self, field: Field | None = None) -> tuple[Array, Array]:
        """The same of Z, under the scale and nugget of any other `field`."""
        (mean, variance), field = self.left_out, field or self.field
        return field.scale * mean, field.scale**2 * variance + max(field.nugget, LEAST_NOISE)

    @property
    def loadings(self) -> Array:
        """The slope of the mean of each Z on W."""
        return self.field.scale * self.noise / self._spread

    @property
    def own_variances(self) -> Array:
        """Of each Z given W."""
        return self.noise * max(self.field.nugget, LEAST_NOISE) / self._spread


class Start(NamedTuple):
    """Sites that suit nearby rectangles too: they are placed from a side's finite `_anchors`."""

    offset: Array
    noise: Array


def _anchors(lower: Array, upper: Array) -> Array:
    low, high = np.where(lower > -np.inf, lower, upper), np.where(upper < np.inf, upper, lower)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((low + high) / 2, posinf=0, neginf=0)


def independent_sites(lower: Array, upper: Array) -> tuple[Array, Array]:
    return matched_sites(lower, upper, np.zeros(len(lower)), np.ones(len(lower)))


class _Anderson:
    """Speeds up the iteration x <- x + step(x), by the mix of recent points whose step is least."""

    def __init__(self) -> None:
        self._ends: list[Array] = []
        self._steps: list[Array] = []

    def next(self, x: Array, step: Array, weights: Array) -> Array:
        self._ends = [*self._ends[-_REMEMBERED:], (x + step).ravel()]
        self._steps = [*self._steps[-_REMEMBERED:], step.ravel()]
        changes = np.diff(self._steps, axis=0) * weights.ravel()
        mix = np.linalg.lstsq(changes @ changes.T, changes @ (step * weights).ravel(), 1e-12)[0]
        return x + step - (mix @ np.diff(self._ends, axis=0)).reshape(x.shape)


class FieldRectangle:
    """lower < Z < upper, with those calls of a `Rectangle` that need no simulation.

    `closely` is for small steps from the `start`. Raises `LinAlgError` where nothing can be factored.
    """

    def __init__(
        self,
        field: Field,
        lower: Array,
        upper: Array,
        start: Start | None = None,
        closely: bool = True,
    ) -> None:
        self.field, self.lower, self.upper = field, lower, upper
        self.proper = lower < upper
        self.is_exact = self.all_points = not self.proper.any()
        self.settled, self.sweeps = True, 0
        # Where the sides fix W itself, nothing need be factored.
        self.factors, self._known = not self.all_points or field.nugget > 0, None
        if not self.factors:
            self._known = field.pattern.by_node(lower) / field.scale
        elif self.all_points:
            self.given = Given.exactly(field, lower)
        elif start is None:
            self._propagate(*independent_sites(lower, upper), closely)
        else:
            location = np.where(self.proper, _anchors(lower, upper) + start.offset, lower)
            self._propagate(location, start.noise * self.proper, closely)

    def _propagate(self, location: Array, noise: Array, closely: bool) -> None:
        """In the sites' natural parameters, with steps that shorten whenever the error grows."""
        at, anchor = self.proper, _anchors(self.lower, self.upper)[self.proper]
        sides, mixer, damping, before = (self.lower[at], self.upper[at]), _Anderson(), 1.0, np.inf
        while self.sweeps < _MOST_SWEEPS:
            self.given, self.sweeps = Given(self.field, location, noise), self.sweeps + 1
            mean, variance = (x[at] for x in self.given.cavities())
            if not (variance > 0).all():
                raise np.linalg.LinAlgError("The precision is singular to within rounding.")
            new_location, new_noise = matched_sites(*sides, mean, variance)
            old = np.array([location[at] - anchor, np.ones(len(anchor))]) / noise[at]
            new = np.array([new_location - anchor, np.ones(len(anchor))]) / new_noise
            marginal = 1 / (1 / variance + new[1])
            weights = np.array([np.sqrt(marginal), marginal])
            error = np.linalg.norm((new - old) * weights)
            if self.sweeps == 1:
                tolerance = np.clip(_REDUCTION * error, _FINEST, _ROUGH) if closely else _ROUGH
            if error < tolerance:
                return
            if error > 2 * before:
                mixer, damping = _Anderson(), max(damping / 2, 0.1)
            before, step = error, damping * (new - old)
            mixed = mixer.next(old, step, weights)
            mixed = np.where(mixed[1] > (old + step)[1] / 4, mixed, old + step)
            location, noise = location.copy(), noise.copy()
            noise[at] = 1 / np.maximum(mixed[1], 1e-30)
            location[at] = anchor + mixed[0] * noise[at]
        self.settled = False

    @property
    def start(self) -> Start | None:
        if self.all_points or not self.settled:
            return None
        return Start(self.given.location - _anchors(self.lower, self.upper), self.given.noise)

    @cached_property
    def cavities(self) -> tuple[Array, Array]:
        """The approximate mean and variance of each Z given all the other sides."""
        if self._known is None:
            return self.given.cavities()
        members, root, node = self.field.pattern.members, self.field.root, self.field.pattern.node
        precision = np.bincount(members.ravel(), root.ravel() ** 2)
        pull = roots.transposed_times(members, root, roots.times(members, root, self._known))
        scale = self.field.scale
        return scale * (self._known - pull / precision)[node], scale**2 / precision[node]

    @property
    def signal(self) -> Array:
        """The mean of each Z less its noise."""
        mean = self.given.mean if self._known is None else self._known
        return self.field.scale * mean[self.field.pattern.node]

    def leave_one_out(self) -> Array:
        """The approximate log probability of each side given all the others."""
        return log_masses(self.lower, self.upper, *self.cavities)

    def approximate(self) -> Array:
        """The log probability, by expectation propagation, as that of one block."""
        if self._known is not None:
            return self.site_log_density(self.field).sum(keepdims=True)
        given, misfit = self.given, 0.0
        if not self.all_points:
            (mean, variance), location = self.cavities, given.location
            of_sites = log_masses(location, location, mean, variance + given.noise)
            misfit = (self.leave_one_out() - of_sites).sum()
        return np.array([given.log_density() + misfit])

    def site_log_density(self, field: Field) -> Array:
        """A term for each side. As a function of `field`, their sum has the gradient of
        `approximate`, since the sites and the distribution of W are stationary.
        """
        pattern = field.pattern
        if self._known is not None:
            w = pattern.by_node(self.lower) / field.scale
            return field.log_densities(w)[pattern.node] - np.log(field.scale)
        given, repeats = self.given, np.bincount(pattern.node)
        trace = pattern.total(given.covariance * (field.precision - self.field.precision))
        of_nodes = (field.log_densities(given.mean) - trace / (2 * pattern.size)) / repeats
        return of_nodes[pattern.node] + log_masses(self.lower, self.upper, *given.cavities(field))

    @cached_property
    def _marginals(self) -> tuple[Array, Array]:
        """The mean and sd of each Z under the sites."""
        (mean, variance), given = self.cavities, self.given
        weight = variance / (variance + given.noise)
        return mean + weight * (given.location - mean), np.sqrt(weight * given.noise)

    def correction(self) -> float:
        """What `approximate` lacks, as far as pairs of sides show it.

        The exact ratio is the mean of a product of one factor for each side. For two of them,
        Mehler's formula gives a series in their correlation, which starts at its cube.
        """
        if self.all_points:
            return 0.0
        at, given, pattern = self.proper, self.given, self.field.pattern
        sides = (x[at] for x in (self.lower, self.upper, *self.cavities))
        means = hermite_means(*sides, _LAST_ORDER)
        slopes = given.loadings[at] / self._marginals[1][at]
        variances, terms = given.covariance[pattern.diagonal], np.zeros(len(at))
        rows, cols, total = pattern.gram.rows, pattern.gram.cols, 0.0
        power = given.covariance * given.covariance
        for order in range(_FIRST_ORDER, _LAST_ORDER + 1):
            power *= given.covariance
            terms[at] = means[order] * slopes**order
            sums = pattern.by_node(terms)
            with_itself = pattern.by_node(terms**2) @ variances**order
            pairs = pattern.total(sums[rows] * sums[cols] * power) - with_itself
            total += pairs / (2 * special.factorial(order))
        return total

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of Z, correlated as under the sites, each with its own truncated distribution."""
        scores, at = np.tile(self.lower[:, None], count), self.proper
        if not self.all_points:
            given, pattern = self.given, self.field.pattern
            w = given.factor.sample(rng.standard_normal((pattern.size, count)))[pattern.node[at]]
            own = np.sqrt(given.own_variances[at, None]) * rng.standard_normal(w.shape)
            shares = special.ndtr(
                (given.loadings[at, None] * w + own) / self._marginals[1][at, None]
            )
            sides = (x[at] for x in (self.lower, self.upper, *self.cavities))
            scores[at] = truncated(*sides, shares)
        return scores
