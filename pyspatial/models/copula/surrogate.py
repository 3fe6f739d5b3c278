"""A stand-in for a costly log posterior, fitted to its values and gradients."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pyspatial.arrays import Array
from pyspatial.linalg.emulator import Emulator
from pyspatial.models.copula.space import Space

_MOST_EQUATIONS = 1500  # past so many, only the slopes along the least normal axes are kept
_FEWEST_SLOPES = 4
_NOISE = 0.01  # of a value or a slope, from the tolerance of expectation propagation
_DEEP = 8.0  # so far below a typical draw, a point need only be fitted roughly
_LEAST_CURVATURE = 0.1  # of the quadratic, where the posterior has unit variance
_LENGTHS = 1.5 * 1.6 ** np.arange(7)  # that are tried, in posterior sds
_MOST_STRETCH = 30.0  # of the length along one axis, over the shortest
_MOST_WIDENING = 2.0  # in the log width of a funnel, which levels off
_CLEAR_FUNNEL = 0.5  # the share of the misfit of a constant width that a funnel may leave
_HEADROOM = 2.0  # over the highest log likelihood, and log posterior, that have been seen
_NEGLIGIBLE = 25.0  # so far below the top, a point needs no measure of doubt


class Known(NamedTuple):
    """At each `u`: the log posterior by expectation propagation, its gradient, its correction."""

    u: Array
    values: Array
    gradients: Array
    corrections: Array

    def joined(self, other: "Known") -> "Known":
        return Known(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def finite(self) -> "Known":
        kept = np.isfinite(self.values + self.gradients.sum(axis=1) + self.corrections)
        return Known(*(each[kept] for each in self))


def _likeliest(
    x: Array, values: Array, slopes: Array, sloped: Array, noise: Array, stretch: Array
) -> Emulator:
    """Lengths grow until the evidence falls, with the amplitude fitted to each."""
    best, amplitude = None, float(np.median(np.abs(values)) + _NOISE)
    for length in _LENGTHS:
        for _ in range(2):
            made = Emulator(x, values, slopes, sloped, noise, length * stretch, amplitude)
            amplitude = max(amplitude * made.mean_square**0.75, _NOISE)
            if 0.7 < made.mean_square < 1.4:
                break
        if best is not None and made.log_evidence < best.log_evidence:
            break
        best, amplitude = made, 2 * amplitude
    assert best is not None
    return best


class _Opened:
    """Coordinates in which the posterior is near a standard normal, with its funnel opened out.

    The width along each of the `first` axes, the coefficients', is fitted to the slopes along it.
    """

    def __init__(
        self, known: Known, weights: Array, centre: Array, root: Array, first: int
    ) -> None:
        self._centre, self._root, self._first = centre, root, first
        x, slopes = self._whitened(known.u), known.gradients @ root
        others = np.column_stack([x[:, first:], np.ones(len(x))])

        def misfits(rates: Array, j: int, terms: Array) -> Array:
            width = np.exp(_MOST_WIDENING * np.tanh(terms @ rates / _MOST_WIDENING))
            return np.append(weights * (slopes[:, j] * width + x[:, j] / width), rates)

        self._rates = np.zeros((others.shape[1], first))
        for j in range(first):
            funnel, level = (
                optimize.least_squares(misfits, 0 * terms[0], args=(j, terms), xtol=1e-3)
                for terms in (others, others[:, -1:])
            )
            if funnel.cost < _CLEAR_FUNNEL * level.cost:
                self._rates[:, j] = funnel.x

    def _whitened(self, u: Array) -> Array:
        return np.linalg.solve(self._root, (u - self._centre).T).T

    def _levelled(self, x: Array) -> Array:
        return np.tanh((x[:, self._first :] @ self._rates[:-1] + self._rates[-1]) / _MOST_WIDENING)

    def __call__(self, u: Array) -> Array:
        x = self._whitened(u)
        x[:, : self._first] /= np.exp(_MOST_WIDENING * self._levelled(x))
        return x

    def slopes(self, u: Array, gradients: Array) -> Array:
        x, slopes, first = self._whitened(u), gradients @ self._root, self._first
        levelled = self._levelled(x)
        slopes[:, first:] += (slopes * x)[:, :first] * (1 - levelled**2) @ self._rates[:-1].T
        slopes[:, :first] *= np.exp(_MOST_WIDENING * levelled)
        return slopes


class Surrogate:
    """A quadratic, and an emulator of what it leaves. `centre` and the upper triangular `root`
    describe the posterior as far as it is known.
    """

    def __init__(self, space: Space, known: Known, centre: Array, root: Array) -> None:
        self._space, self._top, size = space, known.values.max(), space.size
        self._likeliest = np.max(known.values - space.log_prior(known.u))
        excess = np.maximum(self._top - known.values - size - _DEEP, 0)
        roughness = (excess / _DEEP) ** 2
        noise, weights = _NOISE + roughness / 10, 1 / (1 + roughness)
        self._x = _Opened(known, weights, centre, root, space.n_mean)
        x, slopes = self._x(known.u), self._x.slopes(known.u, known.gradients)
        design = np.column_stack([np.ones(len(x)), -x]) * weights[:, None]
        fitted = np.linalg.lstsq(design, slopes * weights[:, None])[0]
        bends, axes = np.linalg.eigh((fitted[1:] + fitted[1:].T) / 2)
        self._slope, self._bend = fitted[0], axes * np.maximum(bends, _LEAST_CURVATURE) @ axes.T
        values = known.values - self._quadratic(x)
        self._level = np.average(values, weights=weights**2)
        slopes = slopes - self._slope + x @ self._bend
        # An axis has a length in inverse proportion to the slopes that are left along it.
        left = np.sqrt(np.average(slopes**2, axis=0, weights=weights**2)) + _NOISE
        stretch = np.minimum(left.max() / left, _MOST_STRETCH)
        sloped = np.argsort(stretch)[: max(_FEWEST_SLOPES, _MOST_EQUATIONS // len(x) - 1)]
        self._rest = _likeliest(x, values - self._level, slopes[:, sloped], sloped, noise, stretch)
        self._typical, self._correction = np.median(known.corrections), None
        if np.ptp(known.corrections):
            varying = known.corrections - self._typical
            self._correction = _likeliest(x, varying, x[:, :0], sloped[:0], noise, np.ones(size))

    def _quadratic(self, x: Array) -> Array:
        return x @ self._slope - np.vecdot(x @ self._bend, x) / 2

    def correction(self, u: Array) -> Array:
        varying = self._correction.mean(self._x(u)) if self._correction else np.zeros(len(u))
        return self._typical + varying

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """The corrected log posterior, lowered by twice its doubt; and that doubt, as an sd."""
        x, doubt = self._x(u), np.zeros(len(u))
        values = self._level + self._quadratic(x) + self._rest.mean(x)
        near = values > self._top - self._space.size - _NEGLIGIBLE
        doubt[near] = self._rest.sd(x[near])
        most = np.minimum(self._likeliest + self._space.log_prior(u), self._top) + _HEADROOM
        return np.minimum(values - 2 * doubt, most) + self.correction(u), doubt
