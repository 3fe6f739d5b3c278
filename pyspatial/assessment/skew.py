"""What a SkewSGLMM fit adds: the field at new sites, cross-validation and the trace of EM."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import name_rows
from pyspatial.core.criteria import pointwise_from_draws
from pyspatial.core.fitted import Fit
from pyspatial.core.importance import RELIABLE_K
from pyspatial.core.summaries import as_table, summarise
from pyspatial.errors import FitWarning, InputError
from pyspatial.models.skew.left_out import LeftOut, left_out
from pyspatial.models.skew.ml import TRACE_COLUMNS
from pyspatial.threads import one_blas_thread

if TYPE_CHECKING:
    from pyspatial.models.skew.model import SkewSGLMM

_ROWS_AT_ONCE = 2000


class SkewFit(Fit):
    model: "SkewSGLMM"

    @one_blas_thread()
    def predict_field(self, new: pd.DataFrame | None = None, *, seed: int | None = None) -> Any:
        """The field without the fixed effects, at the coordinates in `new`."""
        new, noise = self._rows(new), self._noise(seed)
        parts = (new.iloc[i : i + _ROWS_AT_ONCE] for i in range(0, len(new), _ROWS_AT_ONCE))
        summaries = [summarise(self.model._field(self._result, part, noise)) for part in parts]
        return as_table(np.hstack(summaries), new.index)

    def trace(self) -> pd.DataFrame:
        """The estimates at the start of each EM iteration, and the number of draws.

        `step` and `monte_carlo_error` are the largest over the parameters, in standard errors.
        """
        if self._result.estimates is None:
            raise InputError('trace() belongs to fits made with method="ml".')
        values = self._result.internal["trace"]
        index = pd.RangeIndex(1, len(values) + 1, name="iteration")
        return pd.DataFrame(values, index, [*self._result.estimates.index, *TRACE_COLUMNS])

    @cached_property
    @one_blas_thread()
    def _left_out(self) -> LeftOut:
        model, values = self.model, self.model._values(self._result)
        known = values["coefficients"][0] if self.method == "ml" else None
        target = model._target(progress=False, coefficients=known)
        return left_out(target, {name: values[name] for name in model._parameters.names})

    @cached_property
    def _pointwise(self) -> dict[str, Array]:
        better = {"log_cpo": self._left_out.log_density, "pareto_k": self._left_out.pareto_k}
        return pointwise_from_draws(self.model._log_likelihood(self._result)) | better

    def cross_validate(self) -> pd.DataFrame:
        """Predict each observed response from the others, approximately and without refitting.

        An "ml" fit keeps its estimates. `linear` is the predicted linear predictor, and
        `relative_error` is |error| / |mean|. `pyspatial.cross_validate` refits for folds.
        """
        response = self.model._response
        table = pd.DataFrame(vars(self._left_out), index=self.model.data.index[response.observed])
        observed = response.values[response.observed]
        error = observed - table["mean"]
        table.insert(0, "observed", observed)
        table.insert(3, "error", error)
        table.insert(4, "squared_error", error**2)
        table.insert(5, "relative_error", (error / table["mean"]).abs())
        if (doubtful := table["pareto_k"] > RELIABLE_K).any():
            rows = name_rows(table, doubtful)
            message = f"Reweighting is unreliable for {rows}. pyspatial.cross_validate refits."
            warnings.warn(message, FitWarning, stacklevel=2)
        return table
