"""Responses that are known only to lie in an interval: reading them, and simulating them."""

from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import name_rows, numbers
from pyspatial.components.families.base import Family, Tails, log_difference, normal_score
from pyspatial.components.formula import Outcome
from pyspatial.errors import InputError, listing


class Censoring:
    """Where `censored`, the response is above `low` and at most `high`, either of which may be
    infinite. There `values` has a number from that interval.
    """

    def __init__(
        self,
        outcome: Outcome,
        data: pd.DataFrame,
        values: Array,
        family: Family,
        event: Any,
        between: Any,
    ) -> None:
        self.event, self.between, self.values, self._outcome = (
            event,
            between,
            values.copy(),
            outcome,
        )
        self.low, self.high = np.full((2, len(data)), np.nan)
        self.columns: list[str] = []
        if event is not None and between is not None:
            raise InputError(
                "Give event= or between=, not both. between= can say all that event= can."
            )
        if (event is not None or between is not None) and not family.censors:
            raise InputError(f"The {family.name} family takes no censored responses.")
        if event is not None:
            self._read_event(data, family)
        if between is not None:
            self._read_bounds(data, family)
        self.censored = ~np.isnan(self.low)

    def _read_event(self, data: pd.DataFrame, family: Family) -> None:
        event = self.event
        if not isinstance(event, str):
            raise InputError(
                f"Give event= as the name of a column, not as a {type(event).__name__}."
            )
        if family.discrete:
            raise InputError(f"event= needs a continuous family, not the {family.name}.")
        codes, observed, self.columns = numbers(data, event), ~np.isnan(self.values), [event]
        if (invalid := observed & ~np.isin(codes, (0, 1))).any():
            raise InputError(
                f"The event {event!r} must be 1 (observed) or 0 (right-censored), but is "
                f"{listing(np.unique(codes[invalid]), 4)} in {name_rows(data, invalid)}. Recode it."
            )
        rows = observed & (codes == 0)
        self.low[rows], self.high[rows] = self.values[rows], np.inf

    def _bounds(self, data: pd.DataFrame) -> tuple[Array, Array]:
        names = self.between
        if (
            not isinstance(names, list | tuple)
            or len(names) != 2
            or not all(isinstance(x, str) for x in names)
        ):
            raise InputError("between= takes the names of two columns: (low, high).")
        low, high = (numbers(data, name) for name in names)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def _read_bounds(self, data: pd.DataFrame, family: Family) -> None:
        (low, high), missing = self._bounds(data), np.isnan(self.values)
        self.columns, names = list(self.between), listing(self.between)
        if self._outcome.columns != [self._outcome.name]:
            raise InputError(
                f"With between=, compute {self._outcome.name!r} as a column first, and give the "
                "bounds on the same scale."
            )
        if (reversed_rows := missing & (low > high)).any():
            raise InputError(
                f"The bounds {names} are in the wrong order in {name_rows(data, reversed_rows)}. "
                "The first column is the lower bound."
            )
        if family.discrete:
            low, high = np.ceil(low), np.floor(high)
        exact = missing & (low == high)
        self.values[exact] = low[exact]
        # A bound that is outside the support is either no bound, or leaves no possible value.
        open_below = (low <= 0) & ~family.in_support(low - family.discrete)
        open_above = (high > 0) & ~(family.in_support(high + family.discrete) & np.isfinite(high))
        possible = (open_below | family.in_support(low)) & (open_above | family.in_support(high))
        if (empty := missing & ~(possible & (low <= high))).any():
            raise InputError(
                f"The {family.name} family takes {family.support}, and none lies between {names} "
                f"in {name_rows(data, empty)}. Correct the bounds."
            )
        rows = missing & ~exact & ~(open_below & open_above)
        with np.errstate(invalid="ignore"):
            middle = np.where(open_below, high, np.where(open_above, low, (low + high) / 2))
        self.values[rows] = (np.ceil(middle) if family.discrete else middle)[rows]
        self.low[rows] = np.where(open_below, -np.inf, low - family.discrete)[rows]
        self.high[rows] = np.where(open_above, np.inf, high)[rows]

    def applied(
        self, frame: pd.DataFrame, keep: list[str], rng: np.random.Generator
    ) -> pd.DataFrame:
        """Simulated responses, censored as those of the data were."""
        if not self.columns:
            return frame
        exact = self._outcome.read(frame)
        if self.event is not None:
            limits = censoring_limits(self.values, self.censored, rng, 1)[0]
            frame = self._outcome.write(frame, np.minimum(exact, limits), keep)
            frame[self.event] = (exact <= limits).astype(int)
            return frame
        low, high = self._bounds(frame)
        hidden = (np.isfinite(low) | np.isfinite(high)) & (low <= exact) & (exact <= high)
        return self._outcome.write(frame, np.where(hidden, np.nan, exact), keep)


def tails_at(family: Family, bound: Array, inside: Array, eta: Any) -> Tails:
    """At bounds that may be infinite. `inside` has a value in the support for each."""
    finite = np.isfinite(bound)
    at_the_ends = np.where(bound > 0, 0.0, -np.inf), np.where(bound > 0, -np.inf, 0.0)
    if not finite.any():
        return at_the_ends
    below, above = family.tails(np.where(finite, bound, inside), eta)
    return np.where(finite, below, at_the_ends[0]), np.where(finite, above, at_the_ends[1])


@np.errstate(all="ignore")
def log_between(family: Family, low: Array, high: Array, inside: Array, eta: Any) -> Array:
    ends = (tails_at(family, bound, inside, eta) for bound in (low, high))
    return np.nan_to_num(log_difference(*ends), nan=-np.inf, neginf=-np.inf)


@np.errstate(all="ignore")
def draws_between(
    family: Family, low: Array, high: Array, inside: Array, eta: Array, rng: np.random.Generator
) -> Array:
    """By inversion in the nearer tail."""
    start, end = (tails_at(family, bound, inside, eta) for bound in (low, high))
    share = rng.random(eta.shape)
    below, above = (
        np.logaddexp(np.log(share) + a, np.log1p(-share) + b)
        for a, b in zip(start, end, strict=True)
    )
    score = normal_score(np.minimum(below, above), above < below)
    return np.clip(family.quantile(score, eta), low + family.discrete, high)


def censoring_limits(y: Array, censored: Array, rng: np.random.Generator, draws: int) -> Array:
    """When each row would be censored, as (draws, rows), for the conditional bootstrap.

    A censored row keeps its limit. Any other draws one that is no earlier than its response, from
    the Kaplan-Meier estimate of the limits. A missing response draws from the whole of it.
    """
    times, counts = np.unique(y[censored], return_counts=True)
    later = np.sort(y[~np.isnan(y) & ~censored])
    at_risk = len(later) - np.searchsorted(later, times, "right") + counts[::-1].cumsum()[::-1]
    survival = np.append(1.0, np.cumprod(1 - counts / at_risk))
    reached = survival[np.searchsorted(times, np.nan_to_num(y, nan=-np.inf))]
    passed = np.searchsorted(-survival[1:], -reached * rng.random((draws, len(y))))
    return np.where(censored, y, np.append(times, np.inf)[passed])
