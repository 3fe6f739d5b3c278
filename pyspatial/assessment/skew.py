"""What a SkewSGLMM fit adds: cross-validation and the trace of EM."""

import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import name_rows
from pyspatial.core.criteria import pointwise_from_draws
from pyspatial.core.fitted import Fitted, once
from pyspatial.core.importance import RELIABLE_K
from pyspatial.errors import FitWarning, InputError, warn
from pyspatial.models.skew.left_out import LeftOut, left_out
from pyspatial.models.skew.ml import TRACE_COLUMNS
from pyspatial.models.skew.model import BoundSkew


class FittedSkew(Fitted):
    model: BoundSkew

    def trace(self) -> pd.DataFrame:
        if self.result.estimates is None:
            raise InputError('trace() belongs to fits made with method="ml".')
        values = self.result.internal["trace"]
        index = pd.RangeIndex(1, len(values) + 1, name="iteration")
        return pd.DataFrame(values, index, [*self.result.estimates.index, *TRACE_COLUMNS])

    @once
    def _left_out(self) -> LeftOut:
        model, values = self.model, self.model.values(self.result)
        known = values["coefficients"][0] if self.method == "ml" else None
        target = model.target(progress=False, coefficients=known)
        return left_out(target, {name: values[name] for name in model.parameters.names})

    @once
    def pointwise(self) -> dict[str, Array]:
        better = {"log_cpo": self._left_out().log_density, "pareto_k": self._left_out().pareto_k}
        return pointwise_from_draws(self.model.log_likelihood(self.result)) | better

    def cross_validate(self) -> pd.DataFrame:
        response = self.model.response
        table = pd.DataFrame(vars(self._left_out()), index=self.model.data.index[response.observed])
        observed = response.values[response.observed]
        error = observed - table["mean"]
        table.insert(0, "observed", observed)
        table.insert(3, "error", error)
        table.insert(4, "squared_error", error**2)
        table.insert(5, "relative_error", (error / table["mean"]).abs())
        if (doubtful := table["pareto_k"] > RELIABLE_K).any():
            rows = name_rows(table, doubtful)
            message = f"Reweighting is unreliable for {rows}. pyspatial.cross_validate refits."
            warn(message, FitWarning)
        return table
