"""Structured additive regression."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pyspatial.components.areal import Areas
from pyspatial.components.priors import Prior
from pyspatial.components.spde import Field
from pyspatial.components.terms import StructuredTerm
from pyspatial.geometry.time_axis import future_rows
from pyspatial.models.base import Layout
from pyspatial.models.latent.model import LatentGaussianModel, checked_terms, columns_of


class STAR(LatentGaussianModel):
    """A regression whose linear predictor adds latent `terms` to the formula's fixed effects.

    The terms are IID, RW1, RW2, AR1, Besag, BYM2 and SPDE, any number of each.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        terms: Sequence[StructuredTerm] = (),
        family: str = "gaussian",
        link: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "raise",
    ) -> None:
        examples = "IID, RW1, RW2, AR1, Besag, BYM2 or SPDE"
        terms = self._arguments["terms"] = checked_terms(terms, StructuredTerm, "STAR", examples)
        super().__init__(
            formula,
            data,
            columns=columns_of(terms),
            family=family,
            link=link,
            exposure=exposure,
            trials=trials,
            priors=priors,
            missing=missing,
        )
        self._assemble(lambda context: [term.bind(context) for term in terms])
        places: dict[str, Any] = {}
        for term in reversed(self._terms):
            if isinstance(term, Areas):
                places |= {"area": term.column, "graph": term.graph}
            if isinstance(term, Field):
                places |= {"coords": (term.term.x, term.term.y), "lonlat": term.lonlat}
            if term.axis:
                places |= {"time": term.axis.name, "axis": term.axis}
        self._layout = Layout(**places)

    def _saved_arguments(self) -> dict[str, Any]:
        terms = [
            replace(term, mesh=bound.mesh, lonlat=bound.lonlat)
            if isinstance(bound, Field)
            else term
            for term, bound in zip(self._arguments["terms"], self._terms, strict=True)
        ]
        return super()._saved_arguments() | {"terms": terms}

    def _future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        if self._layout.axis is None:
            return super()._future(steps, new)
        return future_rows(self._layout.axis, steps, new, self._covariates)
