"""Families made from another by adding zeros to it, or by taking them away."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.base import (
    Family,
    Generator,
    Own,
    Tails,
    log_complement,
    of_log_sum,
)
from pyspatial.components.families.counts import Discrete
from pyspatial.components.families.links import Derivatives
from pyspatial.components.parameters import Role
from pyspatial.components.priors import Normal

ZEROS = "zeros"
_LOGIT = Own(ZEROS, Role.SHAPE, lambda scale: Normal(0, 2.5), -np.inf)  # always from a formula
_LEAST_LOG = -700.0  # of a number that does not underflow
_TINY_LOG_MEAN = -30.0  # below it, a count that is not zero is 1 to within rounding


class Derived(Family):
    """It has the link and the parameters of its `base`."""

    base: ClassVar[type[Family]]
    censors = False

    def __init__(self, link: str | None = None) -> None:
        super().__init__(link)
        self.blank = self.base(link)  # without values

    @property
    def plain(self) -> Any:
        return self.blank.at(vars(self), self.trials)

    def starts(self, scale: float) -> dict[str, float]:
        return self.blank.starts(scale)

    def matching(self, variance: float) -> float:
        return self.blank.matching(variance)

    def rough_predictor(self, y: Array) -> Array:
        return self.blank.with_trials(self.trials).rough_predictor(y)

    def stan_counts(self, y: Array) -> Array:
        return self.blank.stan_counts(y)

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        below, above = self.tails(y - self.discrete, eta)[0], self.tails(y, eta)[1]
        return np.minimum(below, above), above < below

    def _plain_above(self, y: Any, eta: Any) -> Array:
        """log P(Y > y) of the base, for any y."""
        inside = y >= 0 if self.discrete else y > 0
        y = np.minimum(np.floor(y), getattr(self.plain, "highest", np.inf)) if self.discrete else y
        return np.where(inside, self.plain.tails(np.where(inside, y, 1.0), eta)[1], 0.0)

    def _plain_quantile(self, log_above: Array, eta: Any) -> Array:
        return self.plain.quantile(-special.ndtri_exp(np.minimum(log_above, -1e-300)), eta)


class Truncated(Derived, Discrete):
    """Counts, given that they are not zero."""

    def _log_kept(self, eta: Any) -> Array:
        return log_complement(self.plain.log_density(0.0, eta))

    def in_support(self, y: Array) -> Array:
        return super().in_support(y) & (y > 0)

    def mean(self, eta: Any) -> Array:
        eta = np.maximum(eta, _TINY_LOG_MEAN)
        return np.exp(eta - self._log_kept(eta))

    def variance(self, eta: Any) -> Array:
        eta = np.maximum(eta, _TINY_LOG_MEAN)
        mean, plain_mean = self.mean(eta), np.exp(eta)
        return np.maximum(mean * (self.plain.variance(eta) / plain_mean + plain_mean - mean), 0)

    def log_density(self, y: Any, eta: Any) -> Array:
        return self.plain.log_density(y, eta) - self._log_kept(eta)

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        share = -1 / np.expm1(-np.maximum(self.plain.log_density(0.0, eta), _LEAST_LOG))
        of_kept = of_log_sum([share], [self.plain.derivatives(0.0, eta)])
        first, second, third = map(np.subtract, self.plain.derivatives(y, eta), of_kept)
        return first, second, third

    def tails(self, y: Any, eta: Any) -> Tails:
        above = np.where(y < 1, 0.0, self._plain_above(y, eta) - self._log_kept(eta))
        return log_complement(above), above

    def sample(self, rng: Generator, eta: Any) -> Array:
        return self.quantile(rng.standard_normal(np.shape(eta)), eta)

    def quantile(self, score: Any, eta: Any) -> Array:
        log_above = special.log_ndtr(-score) + self._log_kept(eta)
        return np.maximum(self._plain_quantile(log_above, eta), 1)


class WithZeros(Derived):
    """A zero with the probability whose logit is `zeros`, and otherwise a draw of the base.

    It `is_hurdle` if the base has no zeros of its own.
    """

    is_hurdle: ClassVar[bool]
    zeros: Any

    def in_support(self, y: Array) -> Array:
        return (y == 0) | self.blank.with_trials(self.trials).in_support(y)

    def typical_predictor(self, y: Array, size: float) -> tuple[float, float]:
        if not self.is_hurdle:
            return self.blank.typical_predictor(y, size)
        return self.blank.typical_predictor(y[y > 0], size * np.mean(y > 0)) if y.any() else (0, 1)

    def mean(self, eta: Any) -> Array:
        return special.expit(-self.zeros) * self.plain.mean(eta)

    def variance(self, eta: Any) -> Array:
        between = special.expit(self.zeros) * self.plain.mean(eta) ** 2
        return special.expit(-self.zeros) * (self.plain.variance(eta) + between)

    def log_density(self, y: Any, eta: Any) -> Array:
        extra, rest = special.log_expit(self.zeros), special.log_expit(-self.zeros)
        if self.is_hurdle:
            return np.where(y == 0, extra, rest + self.plain.log_density(y + (y == 0), eta))
        rest = rest + self.plain.log_density(y, eta)
        either = np.log(np.exp(rest) + np.exp(np.maximum(extra, _LEAST_LOG)))  # logaddexp is slow
        return np.where(y == 0, either, rest)

    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        own = self.plain.derivatives(y + (y == 0) * self.is_hurdle, eta)
        if self.is_hurdle:
            return of_log_sum([y > 0], [own])
        share = np.where(y == 0, special.expit(self.plain.log_density(y, eta) - self.zeros), 1.0)
        g1, g2, g3 = (np.where(share > 0, g, 0) for g in own)
        extra = (1 - share) * g1
        third = g3 + extra * (3 * g2 + (1 - 2 * share) * g1**2)
        return share * g1, share * (g2 + extra * g1), share * third

    def tails(self, y: Any, eta: Any) -> Tails:
        above = np.where(y < 0, 0.0, special.log_expit(-self.zeros) + self._plain_above(y, eta))
        return log_complement(above), above

    def sample(self, rng: Generator, eta: Any) -> Array:
        drawn = self.plain.sample(rng, eta)
        return np.where(rng.random(drawn.shape) < special.expit(self.zeros), 0.0, drawn)

    def quantile(self, score: Any, eta: Any) -> Array:
        log_above = special.log_ndtr(-score) - special.log_expit(-self.zeros)
        return np.where(log_above < 0, self._plain_quantile(log_above, eta), 0.0)


def _derived(name: str, kinds: tuple[type, ...], base: type[Family], **own: Any) -> Any:
    shared = "links", "support", "parameters", "stan_code", "noise_power", "has_trials"
    traits = {trait: getattr(base, trait) for trait in shared}
    traits["has_dispersion"] = bool(base.parameters)
    return type(name, kinds, traits | {"name": name, "base": base} | own)


def zero_inflated(base: type[Family]) -> type[Family]:
    name, parameters = f"zero_inflated_{base.name}", (*base.parameters, _LOGIT)
    return _derived(name, (WithZeros, Discrete), base, parameters=parameters, is_hurdle=False)


def hurdle(base: type[Family]) -> type[Family]:
    own = {"parameters": (*base.parameters, _LOGIT), "is_hurdle": True}
    if not base.discrete:
        own |= {"support": "numbers from 0 up", "has_zeros": True}
        return _derived(f"hurdle_{base.name}", (WithZeros,), base, **own)
    truncated = _derived(f"truncated_{base.name}", (Truncated,), base)
    return _derived(f"hurdle_{base.name}", (WithZeros, Discrete), truncated, **own)
