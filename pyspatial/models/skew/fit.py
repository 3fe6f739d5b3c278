"""What a SkewSGLMM fit adds: the field at new sites, cross-validation and the trace of EM."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import as_frame, name_rows
from pyspatial.errors import FitWarning, InputError, require_count
from pyspatial.models.skew.left_out import LeftOut, left_out
from pyspatial.models.skew.ml import TRACE_COLUMNS
from pyspatial.results.criteria import pointwise_from_draws
from pyspatial.results.fit import Fit
from pyspatial.results.importance import RELIABLE_K
from pyspatial.results.summaries import as_table, summarise

if TYPE_CHECKING:
    from pyspatial.models.skew.model import SkewSGLMM

_ROWS_AT_ONCE = 2000


class SkewFit(Fit):
    model: "SkewSGLMM"

    def predict_field(self, new: pd.DataFrame | None = None, *, seed: int | None = None) -> Any:
        """The field without the fixed effects, at the coordinates in `new`."""
        new, noise = self.model.data if new is None else as_frame(new, "new"), self._noise(seed)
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
    def _left_out(self) -> LeftOut:
        model, values = self.model, self.model._values(self._result)
        known = values["coefficients"][0] if self.method == "ml" else None
        target = model._target(progress=False, coefficients=known)
        return left_out(target, {name: values[name] for name in model._parameters.names})

    @cached_property
    def _pointwise(self) -> dict[str, Array]:
        better = {"log_cpo": self._left_out.log_density, "pareto_k": self._left_out.pareto_k}
        return pointwise_from_draws(self.model._log_likelihood(self._result)) | better

    def cross_validate(self, folds: int | None = None, **options: Any) -> pd.DataFrame:
        """Predict each observed response from the others.

        By default each row is left out by itself, approximately and without refitting; an "ml"
        fit keeps its estimates. `folds=k` refits k times by this fit's method, hiding the
        responses of a random k-th of the sites each time; `options` go to `fit`. `linear` is the
        predicted linear predictor, and `relative_error` is |error| / |mean|.
        """
        response = self.model._response
        if folds is not None:
            columns = self._refitted(folds, options)
        elif options:
            raise InputError("Options of fit go with folds=. Without it nothing is refitted.")
        else:
            columns = vars(self._left_out)
        table = pd.DataFrame(columns, index=self.model.data.index[response.observed])
        table.insert(0, "observed", response.values[response.observed])
        error = table["observed"] - table["mean"]
        table.insert(3, "error", error)
        table.insert(4, "squared_error", error**2)
        table.insert(5, "relative_error", (error / table["mean"]).abs())
        if folds is None and (doubtful := table["pareto_k"] > RELIABLE_K).any():
            message = f"Reweighting is unreliable for {name_rows(table, doubtful)}. Use folds=."
            warnings.warn(message, FitWarning, stacklevel=2)
        return table

    def _refitted(self, folds: int, options: dict[str, Any]) -> dict[str, Array]:
        model, observed = self.model, self.model._response.observed
        require_count("folds", folds, 2)
        sites = np.unique(model._site[observed])
        if folds > len(sites):
            raise InputError(f"folds is {folds}, but only {len(sites)} sites have a response.")
        rng, fold = self._noise(None).stream("folds"), np.zeros(model._sites.size, int)
        fold[sites] = rng.permutation(len(sites)) % folds
        same = {x: self._result.attrs[x] for x in ["algorithm"] if x in self._result.attrs}
        found = np.empty((4, len(model.data)))
        for k in range(folds):
            hidden = observed & (fold[model._site] == k)
            settings: dict[str, Any] = same | {"seed": int(rng.integers(2**31))} | options
            fit = model._without(hidden).fit(self.method, **settings)
            tables = [fit.predict(model.data[hidden], kind) for kind in ("response", "linear")]
            found[:, hidden] = [table[x] for table in tables for x in ("mean", "sd")]
        columns = dict(zip(("mean", "sd", "linear", "linear_sd"), found[:, observed], strict=True))
        return columns | {"fold": fold[model._site[observed]]}
