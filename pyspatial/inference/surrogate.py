"""A cheap surrogate of the posterior of a few parameters, and weighted points that cover it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.inference.evidence import Evaluations, Target
from pyspatial.inference.mode import Mode

_KNEES = (0.0, -1.2, 1.0, 2.5)
_BLOCK = 256  # points taken together, so that their distances stay in the processor's cache
_HIGHEST = 3.0  # above the highest point evaluated; more is an extrapolation gone wild
_pairs = cache(np.triu_indices)


class Chart:
    """Coordinates in which a log-likelihood is smooth and nearly quadratic.

    As an sd tends to 0 its likelihood levels off, which on the log scale takes an infinite tail.
    So each bounded side is folded in: log(sd^2 + c^2) in place of log(sd), with c near the mode
    where that is within a few posterior sds of the bound. `shift` moves log c. The result is
    then standardised.
    """

    def __init__(self, parameters: Parameters, mode: Mode, shift: float = 0.0) -> None:
        transforms = np.array([member.transform for member in parameters.free])
        logit, self._centre = transforms == "logit", mode.point
        self._power = np.array([2.0 if member.is_sd else 1.0 for member in parameters.free])
        knee = shift + np.clip(0.5 - 0.4 / np.sqrt(np.diag(mode.covariance)), -6, 0)
        low = np.where(logit, np.minimum(mode.point, 0), mode.point) + knee
        self._low = np.where(transforms == "identity", -np.inf, low)
        self._high = np.where(logit, np.maximum(np.maximum(mode.point, 0) - knee, low + 1), np.inf)
        slope = special.expit(self._power * (mode.point - self._low))
        slope -= special.expit(mode.point - self._high)
        self._whiten = np.linalg.inv(slope[:, None] * np.linalg.cholesky(mode.covariance)).T

    def fold(self, u: Array) -> Array:
        above = np.logaddexp(self._power * u, self._power * self._low) / self._power
        return above - np.logaddexp(0, u - self._high)

    def __call__(self, u: Array) -> Array:
        return (self.fold(u) - self.fold(self._centre)) @ self._whiten

    def clip(self, u: Array) -> Array:
        """Nearly the same places in the chart, without the extreme values that cost precision."""
        low, high = np.minimum(self._low, self._centre), np.maximum(self._high, self._centre)
        return np.clip(u, low - 5 / self._power, high + 5)


class _Spline:
    """A cubic radial spline with a quadratic trend. scipy's gives no leave-one-out `errors`.

    It passes through each column of `values`; the errors are those of the first.
    """

    def __init__(self, places: Array, values: Array, smoothing: Array) -> None:
        self._places, count = places, len(places)
        basis = np.hstack([self._radial(places), self._trend(places)])
        system = np.zeros((basis.shape[1],) * 2)
        system[:count], system[:, :count] = basis, basis.T
        system += np.diag(np.append(smoothing, np.full(len(system) - count, -1e-9)))
        inverse = np.linalg.inv(system)
        self._weights = inverse[:, :count] @ values
        self.errors = self._weights[:count, 0] / np.diag(inverse)[:count]

    def _trend(self, x: Array) -> Array:
        first, second = _pairs(x.shape[1])
        return np.hstack([np.ones((len(x), 1)), x, x[:, first] * x[:, second]])

    def _radial(self, x: Array) -> Array:
        squares = cdist(x, self._places, "sqeuclidean")
        squares *= np.sqrt(squares)
        return squares

    def __call__(self, x: Array) -> Array:
        radial, trend = np.split(self._weights, [len(self._places)])
        blocks = [self._radial(x[i : i + _BLOCK]) @ radial for i in range(0, len(x), _BLOCK)]
        return np.vstack(blocks) + self._trend(x) @ trend


class Surrogate:
    """The exact prior times a spline through the log-likelihood at some points, and the probes.

    Of a few charts, it takes the one in which the spline predicts left-out points best.
    """

    def __init__(self, target: Target, mode: Mode, points: Array, found: Evaluations) -> None:
        self._target, parameters, size = target, target.parameters, points.shape[1]
        prior, values = target.log_prior(points), found.log_likelihoods
        posterior = values + prior
        self.top = float(posterior.max())
        # Points far down a cliff need only be known as low; their true depth would cause ripples.
        floor = np.minimum(self.top - prior, values[posterior.argmax()]) - (9 + size)
        excess = np.clip(floor - values, 0, 1e6)
        softened = np.maximum(values, floor) - 10 * np.log1p(excess / 10) - self.top
        smoothing = 1e-4 + 0.01 * np.minimum(excess, 10)
        weight = np.exp(np.minimum(posterior - self.top + size / 2, 0))
        spare = len(points) > (size + 1) * (size + 2) // 2 + 1
        charts = [Chart(parameters, mode, shift) for shift in (_KNEES if spare else _KNEES[:1])]
        self._typical = found.variances[posterior.argmax()] + 1e-300
        probes = np.hstack([found.means, np.log1p(found.variances / self._typical)])
        probes[~np.isfinite(values)] = probes[posterior.argmax()]
        self._limits = probes.min(axis=0), probes.max(axis=0)
        columns = np.column_stack([softened, probes])
        splines = [_Spline(chart(points), columns, smoothing) for chart in charts]
        best = int(np.argmin([weight @ np.abs(spline.errors) for spline in splines]))
        self.chart, self._spline = charts[best], splines[best]

    def __call__(self, u: Array) -> Evaluations:
        """With the log posterior density in place of the log-likelihood."""
        columns = np.nan_to_num(self._spline(self.chart(u)))
        height = np.minimum(columns[:, 0] + self._target.log_prior(u), _HIGHEST)
        low, high = self._limits
        probes = np.clip(columns[:, 1:], 2 * low - high, 2 * high - low)
        means, logs = np.split(probes, 2, axis=1)
        return Evaluations(self.top + height, means, self._typical * np.expm1(logs.clip(0, 600)))


@cache
def _even_normals(count: int, dimension: int) -> Array:
    """Evenly spread standard normal points, from a Kronecker sequence."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return special.ndtri((0.5 + np.outer(np.arange(1, count + 1), steps)) % 1)


_SCORES = np.linspace(-2.4, 2.4, 9)


@dataclass(frozen=True)
class Copula:
    """A Gaussian copula. `knots` has the value of each coordinate at the normal scores."""

    knots: Array
    correlation: Array

    @classmethod
    def normal(cls, mean: Array, covariance: Array) -> "Copula":
        sd = np.sqrt(np.diag(covariance))
        return cls(mean[:, None] + np.outer(sd, _SCORES), covariance / np.outer(sd, sd))

    def fitted(self, points: Array, weights: Array) -> "Copula":
        """A proposal like the weighted points; the fewer they are in effect, the more like this."""
        knots, scores = [], np.empty_like(points)
        for j, values in enumerate(points.T):
            order = np.argsort(values)
            below = np.cumsum(weights[order]) - weights[order] / 2
            knots.append(np.interp(special.ndtr(_SCORES), below, values[order]))
            scores[order, j] = special.ndtri(below.clip(1e-4, 1 - 1e-4))
        covariance = (scores.T * weights) @ scores + 1e-9 * np.eye(len(knots))
        sd = np.sqrt(np.diag(covariance))
        kept = 1 / (1 + 1 / (weights @ weights) / (2 * len(knots)))
        return Copula(
            kept * self.knots + (1 - kept) * np.array(knots),
            kept * self.correlation + (1 - kept) * covariance / np.outer(sd, sd),
        )

    def points(self, count: int, widen: float) -> tuple[Array, Array]:
        """Points and their log density. Most scores are widened by `widen`, some by twice that."""
        size, spacing = len(self.knots), _SCORES[1] - _SCORES[0]
        scales, shares = widen * np.array([1.0, 2.0]), np.array([0.75, 0.25])
        z = _even_normals(count, size) * np.repeat(scales, (shares * count).astype(int))[:, None]
        root = np.linalg.cholesky(self.correlation)
        kernels = np.log(shares / scales**size) - np.outer((z**2).sum(1), 0.5 / scales**2)
        constant = np.log(np.diag(root)).sum() + size / 2 * np.log(2 * np.pi)
        # Beyond the knots the slope is at least the average, so that no tail is cut short.
        rises = np.diff(self.knots) + 1e-12
        tails = np.maximum(rises[:, [0, -1]], rises.mean(axis=1, keepdims=True))
        rises = np.column_stack([tails[:, 0], rises, tails[:, 1]])
        starts = np.column_stack([self.knots[:, 0] - tails[:, 0], self.knots])
        place = (z @ root.T - _SCORES[0]) / spacing + 1
        cell = np.arange(size), place.astype(int).clip(0, len(_SCORES))
        log_density = np.logaddexp(*kernels.T) - np.log(rises[cell] / spacing).sum(1) - constant
        return starts[cell] + rises[cell] * (place - cell[1]), log_density


def normal_points(mode: Mode, count: int) -> Array:
    root = np.linalg.cholesky(mode.covariance)
    return mode.point + _even_normals(count, len(mode.point)) @ root.T
