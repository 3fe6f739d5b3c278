"""The extra calls of a DLM's fit."""

import numpy as np
import pandas as pd

from pyspatial.assessment.latent import FittedLatent
from pyspatial.core.summaries import as_table, summarise_normal
from pyspatial.errors import require_choice
from pyspatial.models.latent.dlm.model import BoundDLM


class FittedDLM(FittedLatent):
    model: BoundDLM

    def effect(self, name: str) -> pd.DataFrame:
        """An hour that the clock skipped has no row."""
        table, axis = super().effect(name), self.model.axis
        if axis.name not in table.index.names or axis.real.all():
            return table
        return table[~table.index.get_level_values(axis.name).isin(axis.labels[~axis.real])]

    def filtered(self, name: str) -> pd.DataFrame:
        self.require("filtered()", "ml")
        require_choice("latent term", name, self.effect_names)
        model, fitted = self.model, self.model.filter_at(self.result)
        mean, variance = fitted.filtered(model.joined.reports()[name])
        effect = model.latent.effects.rows(model.latent.slices[name])
        mean += effect.offset + effect.dense @ fitted.coefficients
        table = as_table(summarise_normal(mean, np.sqrt(variance)), model.index(name))
        return table[model.axis.real]

    def residuals(self) -> pd.Series:
        if self.method != "ml":
            return super().residuals()
        fitted = self.model.filter_at(self.result)
        errors = np.where(fitted.ratios > 0, fitted.residuals(), np.nan)
        return self._by_row({"residual": errors[np.argsort(self.model.joined.order)]})["residual"]
