"""Ordered categories."""

import copy
import math
import re
from collections.abc import Collection
from typing import Any, Self

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.changes import Change, Increasing
from pyspatial.components.families.base import (
    PROBABILITY_LINKS,
    Generator,
    Own,
    Tails,
    log_difference,
    of_log_sum,
)
from pyspatial.components.families.counts import Discrete
from pyspatial.components.families.links import Derivatives
from pyspatial.components.parameters import Parameter, Role
from pyspatial.components.priors import CentredNormal, Exponential
from pyspatial.errors import InputError, listing

MOST_CATEGORIES = 15  # each but one adds a dimension to the integration


class Ordinal(Discrete):
    """P(Y <= k) = F(cutpoint_k - eta).

    The prior of each cutpoint but the first is that of its step up from the one before.
    """

    name, stan_code = "ordinal", 12
    links = PROBABILITY_LINKS
    support = "the numbers of categories, from 1 up, or an ordered Categorical"
    ordered, has_dispersion, censors = True, False, False
    _likely: Array  # the cutpoints that give each category its share of the responses

    def suited_to(self, y: Array, named: Collection[str]) -> Self:
        stated = [int(x[1]) + 1 for name in named if (x := re.fullmatch(r"cutpoint(\d+)", name))]
        count = int(max([*stated, y.max(initial=0)]))
        if not 2 <= count <= MOST_CATEGORIES:
            raise InputError(
                f"The ordinal family takes 2 to {MOST_CATEGORIES} categories, numbered from 1, but "
                f"the highest is {count}. Merge some, or choose another family."
            )
        # Priors that name every cutpoint say what the categories are, whichever were seen.
        empty = np.setdiff1d(np.arange(1, count + 1), y)
        if len(empty) and len(stated) < count - 1:
            raise InputError(
                f"No response is in category {listing(empty)}, so the data cannot place its "
                "cutpoints. Merge it with a neighbour, and number the rest from 1."
            )
        family = copy.copy(self)
        first = Own("cutpoint1", Role.SHAPE, lambda scale: CentredNormal(0, 5.0), -math.inf)
        steps = (f"cutpoint{k}" for k in range(2, count))
        family.parameters = first, *(Own(x, Role.SHAPE, lambda _: Exponential(0.3)) for x in steps)
        counts = np.bincount(y.astype(int), minlength=count + 1)[1:] + 0.5
        vars(family)["_likely"] = self.link(np.cumsum(counts)[:-1] / counts.sum())
        return family

    def declare(self, *arguments: Any, **options: Any) -> list[Parameter]:
        own = super().declare(*arguments, **options)
        if fixed := [x.name for x in own[1:] if x.is_fixed]:
            raise InputError(f"Of the cutpoints only the first can be fixed, not {fixed[0]}.")
        return own

    def changes(self, prefix: str = "") -> list[Change]:
        return [Increasing([prefix + name for name in self.names])]

    def starts(self, scale: float) -> dict[str, float]:
        return dict(zip(self.names, np.diff(self._likely, prepend=0).tolist(), strict=True))

    @property
    def highest(self) -> Any:
        return len(self.parameters) + 1 if self.parameters else np.inf

    def in_support(self, y: Array) -> Array:
        return super().in_support(y) & (y > 0)

    def typical_predictor(self, y: Array, size: float) -> tuple[float, float]:
        return 0.0, 1.0

    def rough_predictor(self, y: Array) -> Array:
        return np.zeros(len(y))

    def stan_counts(self, y: Array) -> Array:
        return y.astype(int)

    def _above(self, y: Any, eta: Any) -> Array:
        """How far the cutpoint that ends category y lies above eta."""
        cutpoint = np.where(y < 1, -np.inf, np.inf)
        for k, name in enumerate(self.names, 1):
            cutpoint = np.where(y == k, getattr(self, name), cutpoint)
        return cutpoint - eta

    @np.errstate(all="ignore")
    def tails(self, y: Any, eta: Any) -> Tails:
        gap = self._above(np.floor(y), eta)
        return self.link.log_p(gap), self.link.log_q(gap)

    def _beyond(self, eta: Any) -> list[Array]:
        return [np.exp(self.link.log_q(getattr(self, name) - eta)) for name in self.names]

    def mean(self, eta: Any) -> Array:
        return 1 + np.sum(self._beyond(eta), axis=0)

    def variance(self, eta: Any) -> Array:
        square = 1 + sum((2 * k + 1) * x for k, x in enumerate(self._beyond(eta), 1))
        return np.maximum(square - self.mean(eta) ** 2, 0)

    def log_density(self, y: Any, eta: Any) -> Array:
        return log_difference(self.tails(y - 1, eta), self.tails(y, eta))

    @np.errstate(all="ignore")
    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        """Of F(high) S(low) - F(low) S(high)."""
        link, low, high = self.link, self._above(y - 1, eta), self._above(y, eta)

        def of_product(within: Array, beyond: Array) -> list[Array]:
            pairs = zip(link.log_p_derivatives(within), link.log_q_derivatives(beyond), strict=True)
            return [
                np.where(np.isinf(within), 0, p) + np.where(np.isinf(beyond), 0, q)
                for p, q in pairs
            ]

        log_odds_ratio = link.log_p(high) + link.log_q(low) - link.log_p(low) - link.log_q(high)
        share = 1 / np.expm1(log_odds_ratio)
        terms = of_product(high, low), of_product(low, high)
        first, second, third = of_log_sum([1 + share, -share], terms)
        return -first, second, -third

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        below, above = self.tails(y - 1, eta)[0], self.tails(y, eta)[1]
        return np.minimum(below, above), above < below

    def _category(self, latent: Array) -> Array:
        return 1.0 + np.sum([latent > getattr(self, name) for name in self.names], axis=0)

    def sample(self, rng: Generator, eta: Any) -> Array:
        return self._category(eta + self.link(rng.random(np.shape(eta))))

    @np.errstate(all="ignore")
    def quantile(self, score: Any, eta: Any) -> Array:
        return self._category(eta + self.link(special.ndtr(score)))
