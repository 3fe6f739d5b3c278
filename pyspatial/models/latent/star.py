"""Structured additive regression."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.arguments import Arguments
from pyspatial.components.columns import as_frame
from pyspatial.components.terms.areal import Areas
from pyspatial.components.terms.base import StructuredTerm
from pyspatial.components.terms.spde import SPDE, Field
from pyspatial.core.model import Layout
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Result
from pyspatial.core.summaries import summarise
from pyspatial.errors import InputError, InputWarning, listing, warn
from pyspatial.geometry.crs import crs_name, same_crs
from pyspatial.geometry.georeference import POINT_X, Georeference
from pyspatial.geometry.time_axis import future_rows
from pyspatial.models.latent.model import BoundLatent, checked_terms, columns_of


class BoundSTAR(BoundLatent):
    name = "STAR"

    def __init__(self, arguments: Arguments) -> None:
        examples = "IID, RW1, RW2, AR1, Besag, BYM2 or SPDE"
        arguments["terms"] = checked_terms(arguments["terms"], StructuredTerm, "STAR", examples)
        reference = _georeference(arguments["data"], arguments["terms"], arguments["crs"])
        terms = [_with_lonlat(term, reference) for term in arguments["terms"]]
        super().__init__(arguments, columns_of(terms), reference)
        self._assemble(lambda context: [term.bind(context) for term in terms])
        places: dict[str, Any] = {}
        for term in reversed(self.terms):
            if isinstance(term, Areas):
                places |= {"area": term.column, "graph": term.graph}
            if isinstance(term, Field):
                places |= {"coords": (term.term.x, term.term.y), "lonlat": term.lonlat}
            if term.axis:
                places |= {"time": term.axis.name, "axis": term.axis}
        self.layout = Layout(**places)

    def saved_arguments(self) -> dict[str, Any]:
        terms = [
            replace(term, mesh=bound.mesh, lonlat=bound.lonlat)
            if isinstance(bound, Field)
            else term
            for term, bound in zip(self.arguments["terms"], self.terms, strict=True)
        ]
        return super().saved_arguments() | {"terms": terms}

    @property
    def fields(self) -> list[Field]:
        return [term for term in self.terms if isinstance(term, Field)]

    def field(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        return summarise(self.fields[0].predict(self.values(result), new, noise))

    def covers(self, sites: pd.DataFrame) -> Array:
        return self.fields[0].mesh.project(sites[list(self.layout.coords or ())])[1]

    def batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        names = [term.name for term in self.terms if term.depends_on_batch(new)]
        return f"{names[0]}, away from its fitted values," if names else None

    def future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        if self.layout.axis is None:
            return super().future(steps, new)
        return future_rows(self.layout.axis, steps, new, self.covariates)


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
        warn(
            "The sites are in degrees, but the mesh is planar. Build it with lonlat=True, or give "
            "the term lonlat=False to keep it so.",
            InputWarning,
        )
        return replace(found, lonlat=False)
    return found


def _with_lonlat(term: Any, reference: Georeference | None) -> Any:
    if reference is None or not isinstance(term, SPDE) or (term.x, term.y) != reference.coords:
        return term
    unsaid = term.lonlat is None and (term.mesh is None or term.mesh.lonlat == reference.lonlat)
    return replace(term, lonlat=reference.lonlat) if unsaid else term
