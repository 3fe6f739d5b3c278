"""A cheap surrogate of the posterior of a few parameters, and weighted points that cover it."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.inference.evidence import Evaluations, Target
from pyspatial.inference.mode import Mode
from pyspatial.inference.spline import Spline
from pyspatial.linalg.compilation import inner_kernel, kernel

_KNEES = (0.0, -1.2, 1.0, 2.5)
_HIGHEST = 3.0  # above the highest point evaluated; more is an extrapolation gone wild


@inner_kernel
def _softplus(x: float) -> float:
    return 0.0 if x == -math.inf else max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@kernel
def _fold(u: Array, power: Array, low: Array, high: Array) -> None:
    """In place, with a row for each coordinate."""
    for j in range(len(u)):
        for i in range(u.shape[1]):
            own = u[j, i]
            lift = (
                math.log1p(math.exp(-power[j] * abs(own - low[j]))) if low[j] > -math.inf else 0.0
            )
            u[j, i] = max(own, low[j]) + lift / power[j] - _softplus(own - high[j])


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
        self._whiten = np.linalg.inv(slope[:, None] * np.linalg.cholesky(mode.covariance))
        self._origin = self.fold(self._centre[None])

    def fold(self, u: Array) -> Array:
        folded = np.array(u.T, float, order="C")
        _fold(folded, self._power, self._low, self._high)
        return folded.T

    def __call__(self, u: Array) -> Array:
        return (self._whiten @ (self.fold(u) - self._origin).T).T

    def clip(self, u: Array) -> Array:
        """Nearly the same places in the chart, without the extreme values that cost precision."""
        low, high = np.minimum(self._low, self._centre), np.maximum(self._high, self._centre)
        return np.clip(u, low - 5 / self._power, high + 5)


def charts_about(parameters: Parameters, mode: Mode) -> list[Chart]:
    """Those that a surrogate chooses from, the usual one first."""
    return [Chart(parameters, mode, shift) for shift in _KNEES]


class Surrogate:
    """The exact prior times a spline through the log-likelihood at some points, and the probes.

    Of a few charts, it takes the one in which the spline predicts left-out points best.
    """

    def __init__(
        self, target: Target, charts: list[Chart], points: Array, found: Evaluations
    ) -> None:
        self._target, size = target, points.shape[1]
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
        charts = charts if spare else charts[:1]
        self._typical = found.variances[posterior.argmax()] + 1e-300
        probes = np.hstack([found.means, np.log1p(found.variances / self._typical)])
        probes[~np.isfinite(values)] = probes[posterior.argmax()]
        low, high = probes.min(axis=0)[:, None], probes.max(axis=0)[:, None]
        self._limits = 2 * low - high, 2 * high - low
        columns = np.column_stack([softened, probes])
        splines = [Spline(chart(points), columns, smoothing) for chart in charts]
        best = int(np.argmin([weight @ np.abs(spline.errors) for spline in splines]))
        self.chart, self._spline = charts[best], splines[best]

    def _rows(self, u: Array, count: int | None) -> tuple[Array, Array]:
        rows = self._spline(self.chart(u), count)
        if not np.isfinite(rows).all():
            rows = np.nan_to_num(rows)
        return self.top + np.minimum(rows[0] + self._target.log_prior(u), _HIGHEST), rows[1:]

    def log_posterior(self, u: Array) -> Array:
        return self._rows(u, 1)[0]

    def __call__(self, u: Array) -> Evaluations:
        """With the log posterior density in place of the log-likelihood."""
        height, probes = self._rows(u, None)
        np.clip(probes, *self._limits, out=probes)
        means, logs = probes[: len(self._typical)], probes[len(self._typical) :]
        return Evaluations(height, means.T, self._typical * np.expm1(logs.clip(0, 600)).T)


@cache
def _even_normals(count: int, dimension: int) -> Array:
    """Evenly spread standard normal points, from a Kronecker sequence."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return special.ndtri((0.5 + np.outer(np.arange(1, count + 1), steps)) % 1)


@lru_cache(maxsize=16)
def _widened_normals(count: int, size: int, widen: float) -> tuple[Array, Array]:
    """Most are widened by `widen`, and some by twice that. Then their log density."""
    scales, shares = widen * np.array([1.0, 2.0]), np.array([0.75, 0.25])
    z = _even_normals(count, size) * np.repeat(scales, (shares * count).astype(int))[:, None]
    kernels = np.log(shares / scales**size) - np.outer((z**2).sum(1), 0.5 / scales**2)
    return z, np.logaddexp(*kernels.T) - size / 2 * np.log(2 * np.pi)


@kernel
def _stretch(places: Array, starts: Array, rises: Array, logs: Array, log_density: Array) -> None:
    """Map each row of `places` in place, by a line in each of its cells; the last have no end."""
    for j in range(len(places)):
        for i in range(places.shape[1]):
            cell = min(max(int(places[j, i]), 0), rises.shape[1] - 1)
            places[j, i] = starts[j, cell] + rises[j, cell] * (places[j, i] - cell)
            log_density[i] -= logs[j, cell]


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
        """Points and their log density, from scores that are widened."""
        z, log_density = _widened_normals(count, len(self.knots), widen)
        root, spacing = np.linalg.cholesky(self.correlation), _SCORES[1] - _SCORES[0]
        log_density = log_density - np.log(root.diagonal()).sum()
        # Beyond the knots the slope is at least the average, so that no tail is cut short.
        rises = np.diff(self.knots) + 1e-12
        tails = np.maximum(rises[:, [0, -1]], rises.mean(axis=1, keepdims=True))
        rises = np.column_stack([tails[:, 0], rises, tails[:, 1]])
        starts = np.column_stack([self.knots[:, 0] - tails[:, 0], self.knots])
        places = root / spacing @ z.T + (1 - _SCORES[0] / spacing)
        _stretch(places, starts, rises, np.log(rises / spacing), log_density)
        return places.T, log_density


def normal_points(mode: Mode, count: int) -> Array:
    root = np.linalg.cholesky(mode.covariance)
    return mode.point + _even_normals(count, len(mode.point)) @ root.T
