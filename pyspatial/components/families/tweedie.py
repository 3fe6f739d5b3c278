"""Amounts with exact zeros: a Poisson number of gamma lumps (Dunn and Smyth 2005)."""

import copy
import math
from collections.abc import Collection
from typing import Any, Self

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import STAN_TOLERANCE, Family, Generator, Own, normal_score
from pyspatial.components.families.counts import poisson_draws
from pyspatial.components.families.links import Derivatives
from pyspatial.components.parameters import Role
from pyspatial.components.priors import LogNormal, Uniform
from pyspatial.linalg.compilation import kernel

_NEGLIGIBLE = -37.0  # the log of a term's share that is lost in rounding
_MOST_LUMPS = 1e15  # the largest whole number that a step of 1 still changes
_REACH = 9.0  # in sds of the number of lumps, for the tails
_MOST_STEPS = 100
_LAST_STEP = 1e-6  # of Newton's method, whose error is then about the square of it
_LOG_2PI = math.log(2 * math.pi)
# Toward 1 the density is a comb of spikes, and its likelihood has a peak at each spacing of them.
_POWER = Own("power", Role.SHAPE, lambda scale: Uniform(1.05, 1.99), 1.0, 2.0)


@kernel
def _log_series(log_rate: Array, shape: Array, likeliest: Array, floor: float) -> tuple[Array, int]:
    """The log sum over j of rate^j / (j! Gamma(j shape)), and the largest j that mattered.

    Where the terms vary slowly, every few of them give the sum to within rounding.
    """
    logs, last = np.full(len(shape), np.nan), 0.0
    for i in range(len(shape)):
        if not likeliest[i] < _MOST_LUMPS:
            continue
        peak = max(1.0, math.floor(likeliest[i]))
        stride = max(1.0, math.floor(math.sqrt(peak / (1 + shape[i])) / 2))
        top = peak * log_rate[i] - math.lgamma(peak + 1) - math.lgamma(peak * shape[i])
        total = 1.0
        for step in (stride, -stride):
            j = peak + step
            while j >= 1:
                term = j * log_rate[i] - math.lgamma(j + 1) - math.lgamma(j * shape[i]) - top
                if not term > floor:
                    break
                total, last, j = total + math.exp(term), max(last, j), j + step
        logs[i] = top + math.log(total * stride)
    return logs, int(last)


class Tweedie(Family):
    """Mean exp(eta) and variance dispersion mean^power, for a power between 1 and 2."""

    name, stan_code = "tweedie", 13
    support = "numbers from 0 up"
    parameters = Own("dispersion", Role.DISPERSION, lambda scale: LogNormal(0, 2.0)), _POWER
    noise_power = 1
    has_zeros, censors = True, False
    dispersion: Any
    power: Any

    def suited_to(self, y: Array, named: Collection[str]) -> Self:
        """The dispersion has the units of the response to the power 2 - power."""
        family, half = copy.copy(self), math.log(y.mean()) / 2 if y.any() else 0.0
        default = LogNormal(half, 2 + abs(half))
        family.parameters = self.parameters[0]._replace(default=lambda scale: default), _POWER
        return family

    def in_support(self, y: Array) -> Array:
        return y >= 0

    def rough_predictor(self, y: Array) -> Array:
        return np.log(y + (y.mean() or 1.0) / 4)

    @property
    def _shape(self) -> Any:
        return (2 - self.power) / (self.power - 1)

    def _lumps(self, eta: Any) -> Array:
        return np.exp((2 - self.power) * eta) / (self.dispersion * (2 - self.power))

    def _lump_scale(self, eta: Any) -> Array:
        return self.dispersion * (self.power - 1) * np.exp((self.power - 1) * eta)

    def _series(self, y: Any, floor: float) -> tuple[Array, int]:
        """The part of the log density that is free of eta."""
        log_y = np.log(np.where(y > 0, y, 1))
        log_rate = np.log(self._lumps(0.0)) + self._shape * (log_y - np.log(self._lump_scale(0.0)))
        seen, *arguments = np.broadcast_arrays(y > 0, log_rate, self._shape, self._lumps(log_y))
        logs = np.zeros(seen.shape)
        logs[seen], last = _log_series(*(x[seen] for x in arguments), floor)
        return logs - log_y, last

    def stan_depth(self, y: Array, eta: Array) -> int:
        return self._series(y, math.log(STAN_TOLERANCE))[1] + 1

    def variance(self, eta: Any) -> Array:
        return self.dispersion * np.exp(self.power * eta)

    def log_density(self, y: Any, eta: Any) -> Array:
        return self._series(y, _NEGLIGIBLE)[0] + self.log_kernel(y, eta)

    def log_kernel(self, y: Any, eta: Any) -> Array:
        return -self._lumps(eta) - y / self._lump_scale(eta)

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        up, down = 2 - self.power, self.power - 1
        rising, falling = up * self._lumps(eta), down * y / self._lump_scale(eta)
        return falling - rising, -down * falling - up * rising, down**2 * falling - up**2 * rising

    def cdf(self, y: Any, eta: Any) -> Array:
        return np.where(y < 0, 0.0, super().cdf(np.maximum(y, 0), eta))

    def sample(self, rng: Generator, eta: Any) -> Array:
        lumps = poisson_draws(rng, self._lumps(eta))
        return rng.gamma(lumps * self._shape, self._lump_scale(eta))

    @np.errstate(all="ignore")
    def log_tail(self, y: Any, eta: Any, log_density: Any = None) -> tuple[Array, Array]:
        """The lower tail includes the mass at zero. Either is ruled by about as many lumps as
        would have the mean y.
        """
        own = [y / self._lump_scale(eta), self._lumps(eta), self._lumps(np.log(y)), self._shape]
        upper, *own = np.broadcast_arrays(y > np.exp(eta), *own)
        tails = np.where(upper, 0.0, np.exp(-own[1]))
        for side, function in ((upper, special.gammaincc), (~upper, special.gammainc)):
            rows = side & (own[0] > 0)
            tails[rows] += _mixed_tail(function, *(x[rows] for x in own))
        return np.where(own[0] > 0, np.log(tails), -own[1]), upper

    @np.errstate(all="ignore")
    def quantile(self, score: Any, eta: Any) -> Array:
        """By Newton's method in log y, with a bisection wherever a step leaves the bracket."""
        shape, family, (score, eta) = self.flattened(score, eta)
        zero = special.log_ndtr(score) <= -Tweedie._lumps(family, eta)
        logs = np.where(zero, -np.inf, np.nan)
        at = np.flatnonzero(~zero & np.isfinite(score + eta))
        logs[at] = Tweedie._log_quantile(family[at], score[at], eta[at])
        return np.exp(logs).reshape(shape)

    def _log_quantile(self, score: Array, eta: Array) -> Array:
        """Of vectors, where the quantile is positive."""
        low = eta - 30 - 30 / self._shape
        high = np.log(50 * (self.mean(eta) + 20 * self._lump_scale(eta) * (1 + self._shape)))
        spread = np.sqrt(self.variance(eta)) / self.mean(eta)
        logs = np.clip(eta + np.log(np.maximum(1 + spread * score, 0.1)), low, high)
        at = np.arange(len(score))
        for _ in range(_MOST_STEPS):
            family, here, y = self[at], logs[at], np.exp(logs[at])
            found = normal_score(*family.log_tail(y, eta[at]))
            enough = found > score[at]
            low[at], high[at] = np.where(enough, low[at], here), np.where(enough, here, high[at])
            log_slope = here + family.log_density(y, eta[at]) + (found**2 + _LOG_2PI) / 2
            moved = here + np.clip((score[at] - found) * np.exp(-log_slope), -5, 5)
            inside = (moved >= low[at]) & (moved <= high[at])
            logs[at] = np.where(inside, moved, (low[at] + high[at]) / 2)
            if not len(at := at[np.abs(logs[at] - here) > np.where(inside, _LAST_STEP, 1e-12)]):
                break
        return logs


def _mixed_tail(
    function: Any, scaled: Array, lumps: Array, likeliest: Array, shape: Array
) -> Array:
    """The Poisson mixture of a gamma tail, over the numbers of lumps near the likeliest."""
    reach = _REACH * (np.sqrt(likeliest) + 1)
    count = np.maximum(np.floor(likeliest - reach), 1)
    stride = np.maximum(np.floor(np.sqrt(count / (1 + shape)) / 2), 1)
    totals = np.zeros(len(count))
    while len(at := np.flatnonzero((count < likeliest + reach) & (count < _MOST_LUMPS))):
        j = count[at]
        mass = np.exp(j * np.log(lumps[at]) - lumps[at] - special.gammaln(j + 1))
        totals[at] += mass * function(j * shape[at], scaled[at])
        count += stride
    return totals * stride
