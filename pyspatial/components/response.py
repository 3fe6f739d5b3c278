"""The observed response with its family, exposure and trials."""

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import complete_numbers, name_rows
from pyspatial.components.families.base import Family
from pyspatial.components.formula import Outcome
from pyspatial.errors import InputError, listing


class Response:
    """`values`, `offset` and `trials` have one entry for each row; `values` is NaN if missing."""

    def __init__(
        self,
        outcome: Outcome,
        data: pd.DataFrame,
        family: Family,
        exposure: str | None,
        trials: str | None,
    ) -> None:
        if exposure is not None and family.link.name != "log":
            raise InputError(f"exposure= needs the log link, not the {family.link.name} link.")
        if trials is not None and not family.has_trials:
            raise InputError(f"trials= belongs to the binomial family, not the {family.name}.")
        self.outcome, self.name, self.family = outcome, outcome.name, family
        self.exposure_column, self.trials_column = exposure, trials
        self.offset, self.trials = self.offset_of(data), self.trials_of(data)
        self.values = outcome.read(data)
        self.observed = ~np.isnan(self.values)
        outside = self.observed & ~family.with_trials(self.trials).in_support(self.values)
        if outside.any():
            raise InputError(
                f"The {family.name} family takes {family.support}, but {self.name!r} is "
                f"{listing(self.values[outside], 4)} in {name_rows(data, outside)}. "
                "Correct these values or choose another family."
            )
        self.centre, self.scale = self._typical_predictor()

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
        if self.family.discrete and not y.any():
            return f"Every observed {self.name!r} is zero"
        if self.family.has_trials and (y == trials).all():
            return f"Every trial of {self.name!r} is a success"
        if not self.family.discrete and len(y) > 1 and np.ptp(y) == 0:
            return f"Every observed {self.name!r} has the same value"
        return None
