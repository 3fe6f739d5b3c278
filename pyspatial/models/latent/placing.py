"""Where and when the rows of a latent model lie, as its terms tell."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pyspatial.components.columns import as_frame
from pyspatial.components.terms.areal import Areas
from pyspatial.components.terms.base import BoundTerm, Term
from pyspatial.components.terms.covariances import CorrelatedLevels
from pyspatial.components.terms.fields import Field, FieldTerm
from pyspatial.components.terms.smooths import Levels
from pyspatial.components.terms.spde import MeshField
from pyspatial.core.model import Layout
from pyspatial.errors import InputError, InputWarning, listing, warn
from pyspatial.geometry.crs import crs_name, same_crs
from pyspatial.geometry.georeference import POINT_X, Georeference
from pyspatial.geometry.time_axis import TimeAxis


def layout_of(leaves: Sequence[BoundTerm], axis: TimeAxis | None) -> Layout:
    """By the first term of each kind. The model's own `axis` comes before any term's."""
    places: dict[str, Any] = {}
    for leaf in reversed(leaves):
        if isinstance(leaf, Areas):
            places |= {"area": leaf.column, "graph": leaf.graph}
        if isinstance(leaf, Field):
            places |= {"coords": (leaf.term.x, leaf.term.y), "lonlat": leaf.lonlat}
    axis = axis or next((leaf.axis for leaf in leaves if leaf.axis), None)
    return Layout(**places, time=axis.name if axis else None, axis=axis)


def with_mesh(term: Term, bound: BoundTerm) -> Term:
    """The term with the meshes that were built for it."""
    pairs = zip(term.leaves, bound.leaves, strict=True)
    return term.with_leaves(
        replace(leaf, mesh=own.mesh, lonlat=own.lonlat) if isinstance(own, MeshField) else leaf  # type: ignore[type-var]
        for leaf, own in pairs
    )


def series_of(leaves: Sequence[BoundTerm], data: pd.DataFrame, time: str) -> pd.DataFrame:
    """The different areas, groups and sites that the data follow over time."""
    units = (x.reads for x in leaves if isinstance(x, Areas | Levels | CorrelatedLevels | Field))
    columns = [name for name in dict.fromkeys(name for x in units for name in x) if name != time]
    return pd.DataFrame(data[columns]).drop_duplicates()


def georeference(data: Any, terms: Sequence[Term], crs: Any) -> Georeference | None:
    """Of the first field's coordinates. A mesh that was given decides their CRS and units."""
    field = next((leaf for x in terms for leaf in x.leaves if isinstance(leaf, FieldTerm)), None)
    if field is None:
        if crs is not None:
            raise InputError(
                "crs= describes the coordinates of an SPDE or Matern term, and there is none."
            )
        return None
    coords, mesh = (field.x, field.y), getattr(field, "mesh", None)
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


def with_lonlat(term: Term, reference: Georeference | None) -> Term:
    return term.with_leaves(_with_lonlat(leaf, reference) for leaf in term.leaves)


def _with_lonlat(term: Any, reference: Georeference | None) -> Any:
    if reference is None or not isinstance(term, FieldTerm) or (term.x, term.y) != reference.coords:
        return term
    mesh = getattr(term, "mesh", None)
    unsaid = term.lonlat is None and (mesh is None or mesh.lonlat == reference.lonlat)
    return replace(term, lonlat=reference.lonlat) if unsaid else term  # type: ignore[type-var]
