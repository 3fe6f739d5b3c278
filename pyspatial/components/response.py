"""The observed response with its family, exposure and trials."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.censoring import Censoring
from pyspatial.components.columns import complete_numbers, name_rows
from pyspatial.components.families.base import Family
from pyspatial.components.formula import Outcome
from pyspatial.errors import InputError, listing


def _categories(column: pd.Series) -> Array | None:
    """The number of each row's category, if the column is an ordered Categorical."""
    if not getattr(column.dtype, "ordered", False):
        return None
    if len(empty := column.cat.categories.difference(column.dropna())):
        raise InputError(
            f"No response is in category {listing(empty)}, so the data cannot place its cutpoints. "
            "Merge it with a neighbour, or call .cat.remove_unused_categories()."
        )
    return np.where(column.isna(), np.nan, column.cat.codes + 1.0)


class Response:
    """`values`, `offset` and `trials` have one entry for each row; `values` is NaN if missing.

    `options` has the model's exposure, trials, event and between, and `named` its priors' names.
    """

    def __init__(
        self,
        outcome: Outcome,
        data: pd.DataFrame,
        family: Family,
        options: Mapping[str, Any],
        named: Collection[str] = (),
    ) -> None:
        exposure, trials = options.get("exposure"), options.get("trials")
        if exposure is not None and family.link.name != "log":
            raise InputError(f"exposure= needs the log link, not the {family.link.name} link.")
        if trials is not None and not family.has_trials:
            raise InputError(f"trials= belongs to the binomial family, not the {family.name}.")
        self.outcome, self.name = outcome, outcome.name
        self.exposure_column, self.trials_column = exposure, trials
        self.offset, self.trials = self.offset_of(data), self.trials_of(data)
        values = _categories(data[self.name]) if family.ordered and self.name in data else None
        values = outcome.read(data) if values is None else values
        by_row, limits = family.with_trials(self.trials), map(options.get, ("event", "between"))
        self.censoring = Censoring(outcome, data, values, by_row, *limits)
        self.values, self.censored = self.censoring.values, self.censoring.censored
        self.observed = ~np.isnan(self.values)
        if (outside := self.observed & ~by_row.in_support(self.values)).any():
            raise InputError(
                f"The {family.name} family takes {family.support}, but {self.name!r} is "
                f"{listing(self.values[outside], 4)} in {name_rows(data, outside)}. "
                "Correct these values or choose another family."
            )
        self.family = family.suited_to(self.values[self.observed], named)
        self.centre, self.scale = self._typical_predictor()

    def as_family(self, family: Family, values: Array, sized: bool = True) -> "Response":
        """A response made from this one. Unless `sized`, it has no exposure or trials."""
        made = copy.copy(self)
        made.family, made.values, made.observed = family, values, ~np.isnan(values)
        if not sized:
            made.exposure_column = made.trials_column = None
            made.offset, made.trials = np.zeros(len(values)), np.ones(len(values))
        made.centre, made.scale = Response._typical_predictor(made)
        return made

    def offset_of(self, frame: pd.DataFrame) -> Array:
        if self.exposure_column is None:
            return np.zeros(len(frame))
        exposure = complete_numbers(frame, self.exposure_column)
        if (exposure <= 0).any():
            raise InputError(
                f"The exposure {self.exposure_column!r} must be positive, but is not in "
                f"{name_rows(frame, exposure <= 0)}. Correct or remove these rows."
            )
        return np.log(exposure)

    def trials_of(self, frame: pd.DataFrame) -> Array:
        if self.trials_column is None:
            return np.ones(len(frame))
        trials = complete_numbers(frame, self.trials_column)
        invalid = (trials < 0) | (trials != np.round(trials))
        if invalid.any():
            raise InputError(
                f"The trials {self.trials_column!r} must be whole numbers from 0 up, but are not "
                f"in {name_rows(frame, invalid)}. Correct these values."
            )
        return trials

    def _typical_predictor(self) -> tuple[float, float]:
        """The location and spread of the linear predictor that default priors are scaled to."""
        if not self.observed.any():
            return 0.0, 1.0
        size = (np.exp(self.offset) * self.trials)[self.observed].sum()
        return self.family.typical_predictor(self.values[self.observed], size)

    def degeneracy(self) -> str | None:
        """What makes these responses say too little about their own mean or spread, if anything."""
        y, trials = self.values[self.observed], self.trials[self.observed]
        if self.censored[self.observed].all():
            return "Every response is censored"
        if (self.family.discrete or self.family.has_zeros) and not y.any():
            return f"Every observed {self.name!r} is zero"
        if self.family.has_trials and (y == trials).all():
            return f"Every trial of {self.name!r} is a success"
        if not self.family.discrete and len(y) > 1 and np.ptp(y) == 0:
            return f"Every observed {self.name!r} has the same value"
        return None
