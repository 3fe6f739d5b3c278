"""Observed responses that are independent given their linear predictors.

Rows are along the last axis of every array.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.censoring import log_between, tails_at
from pyspatial.components.families.base import Family
from pyspatial.components.response import Response
from pyspatial.components.row_parameters import RowValues

_NOISE_SHARE = 0.1  # of a response's sd: about the least that its noise will be
_STEP = 0.02  # of differences, in sds of the noise: rounding and curvature both leave about 1e-8
# The weights of five even points that give the first three derivatives.
_STENCILS = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12


@dataclass(frozen=True)
class Likelihood:
    """The responses `y` of one family, which holds their trials and, once `given`, its parameters.

    Those are `modelled` row by row, or else are the model's, under names that start with `prefix`.
    The linear predictor is counted in `unit`s, so that no step or tolerance of an engine depends
    on the units of the response.
    """

    family: Family
    y: Array
    unit: float = 1.0
    modelled: Mapping[str, RowValues] = field(default_factory=dict)
    prefix: str = ""

    @property
    def is_normal(self) -> bool:
        return self.family.is_normal

    @property
    def constants(self) -> list[str]:
        """The family's parameters that are the same in every row."""
        return [name for name in self.family.names if name not in self.modelled]

    @property
    def names(self) -> list[str]:
        """The model's parameters that it depends on."""
        coefficients = [name for each in self.modelled.values() for name in each.names]
        return [self.prefix + name for name in self.constants] + coefficients

    def given(self, values: Mapping[str, Any]) -> Self:
        """`values` are in their inner form."""
        own = self.family.from_inner({name: values[self.prefix + name] for name in self.constants})
        own |= {name: each(values) for name, each in self.modelled.items()}
        return replace(self, family=self.family.at(own, self.family.trials))

    def rows(self, which: Any) -> Self:
        family = self.family.with_trials(self.family.trials[which])
        for name in self.modelled.keys() & vars(family).keys():
            setattr(family, name, getattr(family, name)[..., which])
        modelled = {name: each.rows(which) for name, each in self.modelled.items()}
        return replace(self, family=family, y=self.y[which], modelled=modelled)

    def _natural(self, eta: Array) -> Array:
        return eta if self.unit == 1 else eta * self.unit

    def log_density(self, eta: Array) -> Array:
        return self.family.log_density(self.y, self._natural(eta))

    def log_kernel(self, eta: Array) -> Array:
        return self.family.log_kernel(self.y, self._natural(eta))

    def derivatives(self, eta: Array) -> Sequence[Array]:
        found = self.family.derivatives(self.y, self._natural(eta))
        return found if self.unit == 1 else [x * self.unit**k for k, x in enumerate(found, 1)]

    def cdf(self, eta: Array) -> Array:
        return self.family.cdf(self.y, self._natural(eta))

    def variance(self, eta: Array) -> Array:
        return self.family.variance(self._natural(eta))

    def rough_predictor(self) -> Array:
        return self.family.rough_predictor(self.y) / self.unit

    def stan_depth(self, eta: Array) -> int:
        return self.family.stan_depth(self.y, self._natural(eta))


@dataclass(frozen=True, kw_only=True)
class Censored(Likelihood):
    """Responses above `low` and at most `high`. `y` has a value from each interval."""

    low: Array
    high: Array

    @property
    def is_normal(self) -> bool:
        return False

    def rows(self, which: Any) -> Self:
        return replace(super().rows(which), low=self.low[which], high=self.high[which])

    def log_density(self, eta: Array) -> Array:
        return log_between(self.family, self.low, self.high, self.y, self._natural(eta))

    log_kernel = log_density

    def derivatives(self, eta: Array) -> Sequence[Array]:
        sharpness = -Likelihood.derivatives(self, self.rough_predictor())[1]
        step = _STEP / np.sqrt(np.maximum(sharpness, 0.0 if self.family.has_units else 1.0))
        values = np.array([self.log_density(eta + k * step) for k in range(-2, 3)])
        return [x / step**k for k, x in enumerate(np.tensordot(_STENCILS, values, 1), 1)]

    def cdf(self, eta: Array) -> Array:
        """Halfway through the interval's probability."""
        ends = (tails_at(self.family, x, self.y, self._natural(eta)) for x in (self.low, self.high))
        return np.add(*(np.exp(below) for below, _ in ends)) / 2

    def stan_depth(self, eta: Array) -> int:
        bounds = (np.where(np.isfinite(x), x, self.y) for x in (self.low, self.high))
        return max(self.family.tail_depth(x, self._natural(eta)) for x in bounds)


def likelihoods_of(
    response: Response, modelled: Mapping[str, RowValues], prefix: str
) -> list[tuple[Likelihood, Array]]:
    """Of the exact responses, and then of any censored ones; each with the numbers of its rows."""
    family, limits = response.family.with_trials(response.trials), response.censoring
    iterated = family.has_units and (not family.is_normal or response.censored.any())
    fields = family, response.values, _NOISE_SHARE * response.scale if iterated else 1.0
    exact = np.flatnonzero(response.observed & ~response.censored)
    found = [(Likelihood(*fields, modelled, prefix).rows(exact), exact)]
    if len(rest := np.flatnonzero(response.censored)):
        censored = Censored(*fields, modelled, prefix, low=limits.low, high=limits.high)
        found.append((censored.rows(rest), rest))
    return found


class Likelihoods:
    """Several likelihoods as one. `part` says which has each row; by default they are in turn."""

    def __init__(self, parts: Sequence[Likelihood], part: Array | None = None) -> None:
        self.parts, sizes = list(parts), [len(each.y) for each in parts]
        self._part = np.repeat(np.arange(len(parts)), sizes) if part is None else part
        self.is_normal = all(each.is_normal for each in parts)
        self.heavy_tailed = any(each.family.heavy_tailed for each in parts)

    def __len__(self) -> int:
        return len(self._part)

    def given(self, values: Mapping[str, Any]) -> "Likelihoods":
        if not any(each.family.parameters or each.modelled for each in self.parts):
            return self
        return Likelihoods([each.given(values) for each in self.parts], self._part)

    def rows(self, which: Array) -> "Likelihoods":
        if len(self.parts) == 1:
            return Likelihoods([self.parts[0].rows(which)])
        within, part = self.by_row(lambda each: np.arange(len(each.y)))[which], self._part[which]
        return Likelihoods([x.rows(within[part == k]) for k, x in enumerate(self.parts)], part)

    def by_row(self, function: Callable, *arrays: Array) -> Any:
        """Each part's `function(part, *arrays)` at its own rows, joined."""
        if len(self.parts) == 1:
            return function(self.parts[0], *arrays)
        found = [
            np.asarray(function(each, *(x[..., self._part == k] for x in arrays)))
            for k, each in enumerate(self.parts)
            if len(each.y) or not len(self)
        ]
        joined = np.concatenate(found, axis=-1)
        if np.all(self._part[1:] >= self._part[:-1]):
            return joined
        return joined[..., np.argsort(np.argsort(self._part, kind="stable"))]

    @property
    def y(self) -> Array:
        return self.by_row(lambda each: each.y)

    def log_density(self, eta: Array) -> Array:
        return self.by_row(lambda each, own: each.log_density(own), eta)

    def log_kernel(self, eta: Array) -> Array:
        return self.by_row(lambda each, own: each.log_kernel(own), eta)

    def derivatives(self, eta: Array) -> Sequence[Array]:
        return self.by_row(lambda each, own: each.derivatives(own), eta)

    def cdf(self, eta: Array) -> Array:
        return self.by_row(lambda each, own: each.cdf(own), eta)

    def variance(self, eta: Array) -> Array:
        return self.by_row(lambda each, own: each.variance(own), eta)

    def rough_predictor(self) -> Array:
        return self.by_row(Likelihood.rough_predictor)
