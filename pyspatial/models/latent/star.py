"""Structured additive regression."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pyspatial.components.columns import as_frame
from pyspatial.components.priors import Prior
from pyspatial.components.terms.areal import Areas
from pyspatial.components.terms.base import StructuredTerm
from pyspatial.components.terms.spde import SPDE, Field
from pyspatial.core.model import Layout
from pyspatial.errors import InputError, InputWarning, listing
from pyspatial.geometry.crs import crs_name, same_crs
from pyspatial.geometry.georeference import POINT_X, Georeference
from pyspatial.geometry.time_axis import future_rows
from pyspatial.models.latent.model import LatentGaussianModel, checked_terms, columns_of


class STAR(LatentGaussianModel):
    """A regression whose linear predictor adds latent `terms` to the formula's fixed effects.

    The terms are IID, RW1, RW2, AR1, Besag, BYM2 and SPDE, any number of each.

    crs: that of an SPDE's coordinates, such as "EPSG:32639". By default, the data's own.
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
        crs: Any = None,
    ) -> None:
        examples = "IID, RW1, RW2, AR1, Besag, BYM2 or SPDE"
        terms = self._arguments["terms"] = checked_terms(terms, StructuredTerm, "STAR", examples)
        reference = _georeference(data, terms, crs)
        terms = [_with_lonlat(term, reference) for term in terms]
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
            georeference=reference,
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

    def _batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        names = [term.name for term in self._terms if term.depends_on_batch(new)]
        return f"{names[0]}, away from its fitted values," if names else None

    def _future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        if self._layout.axis is None:
            return super()._future(steps, new)
        return future_rows(self._layout.axis, steps, new, self._covariates)


def _georeference(data: Any, terms: list[Any], crs: Any) -> Georeference | None:
    """Of the first field's coordinates. A mesh that was given decides their CRS and units."""
    field = next((term for term in terms if isinstance(term, SPDE)), None)
    if field is None:
        if crs is not None:
            raise InputError("crs= describes the coordinates of an SPDE term, and there is none.")
        return None
    coords, mesh = (field.x, field.y), field.mesh
    if mesh is None:
        return Georeference.of(data, coords, crs, field.lonlat)
    data = as_frame(data)
    found = Georeference.of(data, coords, crs, mesh.lonlat or field.lonlat)
    if found.crs and mesh.crs:
        own = Georeference.of(data, coords, crs).crs or found.crs
        has_columns = field.x != POINT_X and field.x in data.columns
        if (has_columns or crs is not None) and not same_crs(own, mesh.crs):
            raise InputError(
                f"The coordinates {listing(coords)} are in {crs_name(own)!r}, but the mesh is in "
                f"{crs_name(mesh.crs)!r}. Build the mesh in the CRS of the coordinates."
            )
        return Georeference(coords, mesh.crs, mesh.lonlat)
    if found.lonlat and not mesh.lonlat:
        warnings.warn(
            "The sites are in degrees, but the mesh is planar. Build it with lonlat=True, or give "
            "the term lonlat=False to keep it so.",
            InputWarning,
            stacklevel=3,
        )
        return replace(found, lonlat=False)
    return found


def _with_lonlat(term: Any, reference: Georeference | None) -> Any:
    if reference is None or not isinstance(term, SPDE) or (term.x, term.y) != reference.coords:
        return term
    unsaid = term.lonlat is None and (term.mesh is None or term.mesh.lonlat == reference.lonlat)
    return replace(term, lonlat=reference.lonlat) if unsaid else term
