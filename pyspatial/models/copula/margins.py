"""Responses as normal scores, and back. All of it is in log tails: nothing is clamped."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import Family
from pyspatial.components.families.fractions import (
    UNBOUNDED,
    beta_fraction,
    walk_counts,
    walk_means,
)

_POINT_WIDTH = 1e-7  # a narrower interval is a point, to within rounding
_LONGEST_WALK = 2000


class Scores(NamedTuple):
    """The interval of the score that gives a response, and the response's log density or mass."""

    lower: Array
    upper: Array
    log_density: Array


def normal_score(log_tail: Array, is_upper: Any) -> Array:
    return np.where(is_upper, -1, 1) * special.ndtri_exp(np.minimum(log_tail, 0))


class Margin:
    """The arguments of each method broadcast, as those of a `Family` do."""

    def __init__(self, family: Family) -> None:
        self.family = family

    def _probabilities(self, eta: Array) -> tuple[Array, Array]:
        return np.exp(self.family.link.log_p(eta)), np.exp(self.family.link.log_q(eta))

    def _tail_form(self, y: Array, eta: Array, aux: Any, trials: Any) -> tuple[Array, list, Array]:
        """Which tail beyond y is the nearer, its incomplete beta function, and its factor.

        The tail is the density at y, times the factor, over the continued fraction.
        """
        name = self.family.name
        if name == "beta":
            p, q = self._probabilities(eta)
            upper = y * (aux + 2) > aux * p + 1
            a, b, x, rest, factor = aux * p, aux * q, y, 1 - y, y * (1 - y)
        elif name == "gamma":
            t = aux * y * np.exp(-eta)
            upper = t > aux + 1
            a, b, x, rest, factor = aux, UNBOUNDED, t / (t + UNBOUNDED), 1 / (1 + t / UNBOUNDED), y
        elif name == "binomial":
            rest, x = self._probabilities(eta)
            upper = y * x >= (trials - y) * rest
            a, b = np.where(upper, trials - y, trials - y + 1), y + upper
            factor = np.where(upper, rest * (trials - y), x * y)
        else:
            a = UNBOUNDED if name == "poisson" else 1 / aux
            mean = np.exp(eta)
            x, rest = a / (a + mean), mean / (a + mean)
            upper = y >= mean + mean / a
            b, factor = y + upper, np.where(upper, rest * (y + a), y)
        pairs = ((b, a), (a, b), (rest, x), (x, rest))
        return upper, [np.where(upper, *pair).astype(float).ravel() for pair in pairs], factor

    def fraction_depth(self, y: Array, eta: Array, aux: Any, trials: Any, tolerance: float) -> int:
        """The terms that the continued fraction needs for these arguments."""
        if self.family.name in ("gaussian", "weibull"):
            return 0
        a, b, x, rest = self._tail_form(y, eta, aux, trials)[1]
        return beta_fraction(a, b, x, rest, tolerance)[1]

    def scores(self, y: Array, eta: Array, aux: Any, trials: Any, censored: Any = False) -> Scores:
        """For a `censored` response, the density is the probability of a value above y."""
        with np.errstate(all="ignore"):
            log_density = self.family.log_density(y, eta, aux, trials)
            if self.family.name == "gaussian":
                score = (y - eta) / aux
            elif self.family.name == "weibull":
                log_hazard = aux * (np.log(y) - eta)
                early = log_hazard < -36
                score = normal_score(np.where(early, log_hazard, -np.exp(log_hazard)), ~early)
            else:
                upper, (a, b, x, rest), factor = self._tail_form(y, eta, aux, trials)
                fraction = beta_fraction(a, b, x, rest, 1e-14)[0].reshape(upper.shape)
                log_tail = log_density + np.log(factor / fraction)
                score = normal_score(log_tail, upper)
            if self.family.discrete:
                inner = normal_score(np.logaddexp(log_tail, log_density), upper)
                low, high = np.where(upper, inner, score), np.where(upper, score, inner)
                return Scores(low, np.where(high - low < _POINT_WIDTH, low, high), log_density)
            if np.any(censored):
                log_density = np.where(censored, special.log_ndtr(-score), log_density)
            return Scores(score, np.where(censored, np.inf, score), log_density)

    def response(self, score: Array, eta: Array, aux: Any, trials: Any) -> Array:
        """The response that has a given normal score."""
        name = self.family.name
        if name == "gaussian":
            return eta + aux * score
        score, eta, aux, trials = np.broadcast_arrays(score, eta, aux, trials)
        with np.errstate(all="ignore"):
            if self.family.discrete:
                flat = (np.ravel(x).astype(float) for x in (score, eta, aux, trials))
                return self._count(*flat).reshape(score.shape)
            tail, upper = special.ndtr(-np.abs(score)), score > 0
            if name == "weibull":
                values = np.exp(eta) * (-special.log_ndtr(-score)) ** (1 / aux)
            elif name == "gamma":
                values = np.empty(score.shape)
                values[upper] = special.gammainccinv(aux[upper], tail[upper])
                values[~upper] = special.gammaincinv(aux[~upper], tail[~upper])
                values *= np.exp(eta) / aux
            else:
                a, b = np.maximum(aux * np.array(self._probabilities(eta)), 1e-300)
                values = np.empty(score.shape)
                values[upper] = special.betainccinv(a[upper], b[upper], tail[upper])
                values[~upper] = special.betaincinv(a[~upper], b[~upper], tail[~upper])
                values = np.minimum(values, 1 - 2**-53)
            return np.maximum(values, 1e-300)

    def _recurrence(self, eta: Array, aux: Array, trials: Array) -> tuple[Array, Array, Array]:
        """log P(0), and the slope and level in P(k) = P(k - 1) (slope + level / k)."""
        family = self.family
        if family.name == "binomial":
            odds = np.exp(family.link.log_p(eta) - family.link.log_q(eta))
            slope, level = -odds, (trials + 1) * odds
        else:
            mean, spread = np.exp(eta), aux if family.name == "negative_binomial" else 0.0
            slope, level = np.array([spread * mean, (1 - spread) * mean]) / (1 + spread * mean)
        return family.log_density(0.0, eta, aux, trials), slope, level

    def mean(self, centre: Array, sd: Array, eta: Array, aux: Any, trials: Any) -> Array:
        """The expected response when the score is normal with this `centre` and `sd`."""
        if self.family.name == "gaussian":
            return eta + aux * centre
        arrays = np.broadcast_arrays(centre, sd, eta, aux, trials)
        centre, sd, eta, aux, trials = (np.ravel(x).astype(float) for x in arrays)
        means = np.full(len(eta), np.nan)
        if self.family.discrete:
            with np.errstate(all="ignore"):
                means = walk_means(centre, sd, *self._recurrence(eta, aux, trials), _LONGEST_WALK)
        rest = np.isnan(means)
        nodes, weights = special.roots_hermitenorm(16)
        means[rest] = sum(
            weight
            * self.response(centre[rest] + node * sd[rest], eta[rest], aux[rest], trials[rest])
            for node, weight in zip(nodes, weights / weights.sum(), strict=True)
        )
        return means.reshape(arrays[0].shape)

    def _count(self, score: Array, eta: Array, aux: Array, trials: Array) -> Array:
        """Small counts by summing the masses, and the rest by bisection."""
        family = self.family
        mean = family.mean(eta, aux, trials)
        log_zero, slope, level = self._recurrence(eta, aux, trials)
        limit = np.where((log_zero > -600) & (score < 5), _LONGEST_WALK, -1)
        counts = walk_counts(special.ndtr(score), log_zero, slope, level, limit)

        # Past this mean, counts are a gamma or normal variable to within rounding.
        huge = np.isnan(counts) & ~(mean < 1e9)
        if family.name == "negative_binomial":
            skewed = special.gammainccinv(1 / aux[huge], special.ndtr(-score[huge]))
            counts[huge] = np.round(mean[huge] * aux[huge] * skewed)
        else:
            sd = np.sqrt(family.variance(eta[huge], aux[huge], trials[huge]))
            counts[huge] = np.round(mean[huge] + sd * score[huge])
        rest = np.isnan(counts) & ~huge & ~np.isnan(score)
        if rest.any():
            counts[rest] = self._bisect(score[rest], eta[rest], aux[rest], trials[rest])
        return np.clip(counts, 0, trials if family.name == "binomial" else np.inf)

    def _bisect(self, score: Array, eta: Array, aux: Array, trials: Array) -> Array:
        """Search outward from the normal approximation. The count is always in (low, high]."""
        low = np.full(len(score), -1.0)
        high = trials.copy() if self.family.name == "binomial" else np.full(len(score), 2.0**53)
        sd = np.sqrt(self.family.variance(eta, aux, trials))
        guess, stride = self.family.mean(eta, aux, trials) + sd * score, np.ones(len(score))
        while len(at := np.flatnonzero(high - low > 1)):
            inside = (guess[at] > low[at]) & (guess[at] < high[at])
            middle = low[at] + (high[at] - low[at]) / 2
            count = np.maximum(np.floor(np.where(inside, guess[at], middle)), low[at] + 1)
            enough = ~(self.scores(count, eta[at], aux[at], trials[at]).upper < score[at])
            low[at], high[at] = np.where(enough, low[at], count), np.where(enough, count, high[at])
            guess[at] = count + np.where(enough, -1, 1) * stride[at]
            stride[at] *= 4
        return high
