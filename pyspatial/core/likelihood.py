"""Observed responses that are independent given their linear predictors.

Rows are along the last axis of every array.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.families.base import Family
from pyspatial.components.response import Response

_NOISE_SHARE = 0.1  # of a response's sd: about the least that its noise will be


@dataclass(frozen=True)
class Likelihood:
    """The responses `y` of one family, which holds their trials and, once `given`, its parameters.

    The linear predictor is counted in `unit`s, so that no step or tolerance of an engine depends
    on the units of the response.
    """

    family: Family
    y: Array
    unit: float = 1.0

    @classmethod
    def of(cls, response: Response) -> "Likelihood":
        family, seen = response.family, response.observed
        iterated = family.has_units and not family.is_normal
        unit = _NOISE_SHARE * response.scale if iterated else 1.0
        return cls(family.with_trials(response.trials[seen]), response.values[seen], unit)

    def given(self, values: Mapping[str, Any]) -> "Likelihood":
        return replace(self, family=self.family.at(values, self.family.trials))

    def rows(self, which: Any) -> "Likelihood":
        family = self.family.with_trials(self.family.trials[which])
        return replace(self, family=family, y=self.y[which])

    def _natural(self, eta: Array) -> Array:
        return eta if self.unit == 1 else eta * self.unit

    def log_density(self, eta: Array) -> Array:
        return self.family.log_density(self.y, self._natural(eta))

    def derivatives(self, eta: Array) -> Sequence[Array]:
        found = self.family.derivatives(self.y, self._natural(eta))
        return found if self.unit == 1 else [x * self.unit**k for k, x in enumerate(found, 1)]

    def cdf(self, eta: Array) -> Array:
        return self.family.cdf(self.y, self._natural(eta))

    def variance(self, eta: Array) -> Array:
        return self.family.variance(self._natural(eta))

    def rough_predictor(self) -> Array:
        return self.family.rough_predictor(self.y) / self.unit


class Likelihoods:
    """Several likelihoods as one. `part` says which has each row; by default they are in turn."""

    def __init__(self, parts: Sequence[Likelihood], part: Array | None = None) -> None:
        self.parts, sizes = list(parts), [len(each.y) for each in parts]
        self._part = np.repeat(np.arange(len(parts)), sizes) if part is None else part
        self.is_normal = all(each.family.is_normal for each in parts)
        self.heavy_tailed = any(each.family.heavy_tailed for each in parts)

    def __len__(self) -> int:
        return len(self._part)

    def given(self, values: Mapping[str, Any]) -> "Likelihoods":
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
        ]
        order = np.argsort(np.argsort(self._part, kind="stable"))
        return np.concatenate(found, axis=-1)[..., order]

    @property
    def y(self) -> Array:
        return self.by_row(lambda each: each.y)

    def log_density(self, eta: Array) -> Array:
        return self.by_row(Likelihood.log_density, eta)

    def derivatives(self, eta: Array) -> Sequence[Array]:
        return self.by_row(Likelihood.derivatives, eta)

    def cdf(self, eta: Array) -> Array:
        return self.by_row(Likelihood.cdf, eta)

    def variance(self, eta: Array) -> Array:
        return self.by_row(Likelihood.variance, eta)

    def rough_predictor(self) -> Array:
        return self.by_row(Likelihood.rough_predictor)
