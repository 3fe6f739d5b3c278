"""The extra calls of a DLM's fit."""

from typing import Any

import numpy as np
import pandas as pd

from pyspatial.assessment.latent import LatentFit
from pyspatial.core.summaries import as_table, summarise_normal
from pyspatial.errors import require_choice


class DLMFit(LatentFit):
    def effect(self, name: str, **options: Any) -> pd.DataFrame:
        """One latent term, indexed by its times. An hour that the clock skipped has no row."""
        return super().effect(name, **options)[self.model._axis.real]

    def filtered(self, name: str) -> pd.DataFrame:
        """As `effect`, but each time given the data up to it. NaN until those data determine it."""
        self._require("filtered()", "ml")
        require_choice("latent term", name, self._effect_names)
        model, fitted = self.model, self.model._filter(self._result)
        mean, variance = fitted.filtered(model._joined.reports()[name])
        effect = model._latent.effects.rows(model._latent.slices[name])
        mean += effect.offset + effect.dense @ fitted.coefficients
        table = as_table(summarise_normal(mean, np.sqrt(variance)), model._index(name))
        return table[model._axis.real]

    def residuals(self) -> pd.Series:
        """For "ml", standardised one-step errors, NaN for the rows that the diffuse start uses up.

        For other methods, Pearson residuals about the posterior mean.
        """
        if self.method != "ml":
            return super().residuals()
        fitted = self.model._filter(self._result)
        errors = np.where(fitted.ratios > 0, fitted.residuals(), np.nan)
        return self._by_row({"residual": errors[np.argsort(self.model._joined.order)]})["residual"]
