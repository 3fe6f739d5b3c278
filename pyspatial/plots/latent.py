"""Maps of latent terms, and the figures that suit a latent model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.figure import Figure

from pyspatial.arrays import Array
from pyspatial.assessment.latent import FittedLatent
from pyspatial.components.terms.areal import Areas
from pyspatial.components.terms.base import BoundTerm, read
from pyspatial.components.terms.fields import Field
from pyspatial.core.model import BoundModel
from pyspatial.core.summaries import summarise
from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import read_coordinates
from pyspatial.geometry.grids import grid
from pyspatial.geometry.labels import match_labels
from pyspatial.models.latent.model import BoundLatent
from pyspatial.plots.canvas import titled
from pyspatial.plots.curves import plot_curves, plot_effects, unmeshed, with_curves
from pyspatial.plots.fitted_maps import MAP, ROWS_AT_ONCE, plot_fitted, plot_risk
from pyspatial.plots.map_panels import chance_above
from pyspatial.plots.maps import choropleth, choropleth_series, surface_map
from pyspatial.plots.responses import plot_regions
from pyspatial.plots.surfaces import (
    MOST_DEFAULT_TIMES,
    marks_by,
    plot_intensity,
    plot_surface,
    region_grid,
    usual_size,
)
from pyspatial.plots.views import (
    Dimension,
    View,
    choose,
    chosen_term,
    slices,
    source_of,
    terms_with,
    views,
)


def _heading(shown: list[View]) -> tuple[str, list[str]]:
    """The title of a series of maps, and the label of each view's colour scale."""
    return (shown[0].title, ["mean"]) if len(shown) == 1 else ("", [x.title for x in shown])


def plot_map(
    fit: FittedLatent, term: str | None = None, exceeds: float | None = None, times: Any = None
) -> Figure:
    """An areal term, on the scale of the linear predictor.

    Its mean, sd and probability of being above `exceeds`, by default 0; or its mean at several
    times. Given `exceeds`, such a series has that probability too.
    """
    shown = views(fit, chosen_term(terms_with(fit.model, Areas), term))
    dims = shown[0].dims
    place = next(k for k, x in enumerate(dims) if isinstance(x.leaf, Areas))
    graph, (maps, note) = dims[place].leaf.graph, slices(dims, place, times, fit.model)
    chance = chance_above(0 if exceeds is None else exceeds)

    def above(view: View, at: tuple) -> Array:
        return (view.draws(at) > (exceeds or 0)).mean(axis=0)

    values: dict[str, Any] = {}
    centres: dict[str, Any] = {}
    title, labels = _heading(shown)
    for view, label in zip(shown, labels, strict=True):
        own = "" if len(shown) == 1 else f"\n{label}"
        summaries = np.array([view.summary(at) for at in maps.values()])
        label = view.title if len(maps) == 1 else label
        values[label], centres[label] = summaries[:, 0], view.centre(summaries[:, 0])
        if len(maps) == 1:
            values[f"sd{own}"] = summaries[:, 1]
        if len(maps) == 1 or exceeds is not None:
            values[chance + own] = np.array([above(view, at) for at in maps.values()])
    chances = [label for label in values if label.startswith(chance)]
    if len(maps) > 1:
        figure = choropleth_series(graph, values, list(maps), centres, chances)
        return titled(figure, title + note)
    series = {label: pd.Series(x[0], dims[place].labels) for label, x in values.items()}
    return titled(choropleth(graph, series, centre=centres, probability=chances), *maps)


def _cells(model: BoundLatent, field: Field, size: int) -> pd.DataFrame:
    """A grid over the data's sites, less the cells outside the mesh or inside a barrier."""
    x, y = field.term.x, field.term.y
    if model.region is not None and (x, y) == model.layout.coords:
        cells = region_grid(model, size)[0]
    else:
        cells = grid(pd.DataFrame(model.data[[x, y]]), x, y, size, lonlat=field.lonlat)
    kept = field.covers(cells[[x, y]].to_numpy())
    if (barrier := getattr(field.term, "barrier", None)) is not None:
        kept &= ~shapely.contains_xy(barrier.shape(model.crs), cells[x], cells[y])
    return cells[kept]


def _marks(model: BoundLatent, field: Field, *columns: str | None) -> Any:
    """A shared field's own sites are those of another part."""
    is_own = (field.term.x, field.term.y) == model.layout.coords
    return marks_by(model, *columns) if is_own else field.sites


def _marks_of_maps(model: BoundLatent, dims: list[Dimension], place: int, maps: list[tuple]) -> Any:
    """The same, each with the number of the map that its row belongs to."""
    others = {k: x for k, x in enumerate(dims) if k != place}
    marks = _marks(model, dims[place].leaf, *(x.name for x in others.values()))
    if not others or not all(x.name in getattr(marks, "columns", ()) for x in others.values()):
        return marks
    levels = {k: match_labels(marks[x.name], x.labels) for k, x in others.items()}
    number = np.full(len(marks), -1)
    for j, at in enumerate(maps):
        number[np.all([own == at[k] for k, own in levels.items()], axis=0)] = j
    return marks.assign(**{MAP: number})


def _sites(model: BoundLatent, new: Any) -> pd.DataFrame:
    """A field needs no covariates, so none are looked up."""
    return model.new_rows(new) if model.region is None else BoundModel.new_rows(model, new)


def _in_parts(summary_of: Callable[[slice], Array], count: int) -> Array:
    starts = range(0, count, ROWS_AT_ONCE)
    return np.hstack([summary_of(slice(k, k + ROWS_AT_ONCE)) for k in starts])


def _field_alone(fit: FittedLatent, shown: BoundTerm, new: Any, size: int, times: Any) -> Figure:
    """The rows of `new` may be at any times, later ones too."""
    field: Any = source_of(shown)
    model, term, axis = fit.model, field.term, field.axis
    if times is not None and (axis is None or new is not None):
        raise InputError("times= needs a field with times, and does not go with new=.")
    if new is None:
        new = _cells(model, field, size)
        if axis is not None:
            known = axis.label(np.unique(axis.positions))
            some = known[:: -(len(known) // -MOST_DEFAULT_TIMES)]
            some = some if times is None else axis.labels[choose("times", times, axis.labels)]
            new = some.to_frame(index=False).merge(new, how="cross")
    rows, values, noise = _sites(model, new), model.values(fit.result), fit.noise()
    if set(field.reads) <= set(rows.columns):  # a grid may repeat its cells for other terms
        rows = rows.drop_duplicates(field.reads)
    mean, sd, *_ = _in_parts(
        lambda part: summarise(shown.predict(values, rows.iloc[part], noise)), len(rows)
    )
    table = pd.DataFrame({"mean": mean, "sd": sd}, rows.index)
    places = {
        "time": axis.name if axis else None,
        "lonlat": field.lonlat,
        "observed": _marks(model, field, axis.name if axis else None),
    }
    places["region"] = model.region
    figure = surface_map(rows, table, term.x, term.y, centre={"mean": 0.0}, **places)  # type: ignore[arg-type]
    alone = len(terms_with(model, Field)) == 1 and not (model.prefix or model.side)
    title = f"{'The field' if alone else shown.name}, without fixed effects"
    return titled(figure, title if shown is field else shown.describe())


def _kriged_sd(
    fit: FittedLatent, term: BoundTerm, view: View, sites: pd.DataFrame, at: tuple
) -> dict[str, Array]:
    """Between its sites a field has variance of its own, which only the term's predictions hold."""
    if source_of(term) is not term:
        return {}
    levels = {x.name: x.labels[k] for x, k in zip(view.dims, at, strict=True) if not x.is_mesh}
    multipliers = dict.fromkeys(fit.model.stated(term).multipliers, 1.0)
    if not set(levels) <= set(term.reads):  # they combine several columns
        return {}
    rows, values = sites.assign(**levels, **multipliers), fit.model.values(fit.result)

    def summary(part: slice) -> Array:
        return summarise(view.whole(term.predict(values, rows.iloc[part], fit.noise())))

    return {"sd": _in_parts(summary, len(rows))[1]}


def plot_field(
    fit: FittedLatent,
    new: pd.DataFrame | None = None,
    size: int | None = None,
    term: str | None = None,
    times: Any = None,
) -> Figure:
    """A spatial term, on the scale of the linear predictor.

    The field by itself, or the coefficient that it varies, at `new` or on a grid.
    """
    model, chosen = fit.model, chosen_term(terms_with(fit.model, Field), term)
    size = usual_size(model, size)
    if isinstance(source_of(chosen), Field):
        return _field_alone(fit, chosen, new, size, times)
    shown = views(fit, chosen)
    dims = shown[0].dims
    place = next(k for k, x in enumerate(dims) if x.is_mesh)
    field, (maps, note) = dims[place].leaf, slices(dims, place, times, model)
    x, y = field.term.x, field.term.y
    sites = _cells(model, field, size) if new is None else _sites(model, new)
    sites = pd.DataFrame(read_coordinates(sites, x, y, field.lonlat), columns=[x, y])
    sites = sites.drop_duplicates()
    if not (inside := field.covers(sites.to_numpy())).all():
        raise InputError(f"{(~inside).sum()} sites of new= lie outside the mesh of {field.name}.")
    values = model.values(fit.result.at_mean())
    (typical,) = field.kriging(
        {x.name: values.get(x.name, np.ones(1)) for x in field.parameters}, sites
    )
    matrix = typical.design[field.name]

    def summary(view: View, at: tuple) -> Array:
        nodes = view.draws(at)
        return _in_parts(lambda part: summarise(read(matrix[part], nodes)), len(sites))

    (title, labels), table, centres = _heading(shown), pd.DataFrame(), {}
    for view, label in zip(shown, labels, strict=True):
        mean, sd, *_ = np.hstack([summary(view, at) for at in maps.values()])
        table[label], centres[label] = mean, view.centre(mean)
        if len(maps) == len(shown) == 1 and not typical.variances.any():
            table["sd"] = sd
    if len(maps) == len(shown) == 1 and "sd" not in table:
        table = table.assign(**_kriged_sd(fit, chosen, shown[0], sites, *maps.values()))
    rows = pd.DataFrame({MAP: range(len(maps))}).merge(sites, how="cross")
    marks = _marks_of_maps(model, dims, place, list(maps.values()))
    if len(maps) == 1 and MAP in getattr(marks, "columns", ()) and (marks[MAP] == 0).any():
        marks = marks[marks[MAP] == 0]
    if title == chosen.name:
        title += ", without fixed effects"
    figure = surface_map(
        rows,
        table,
        x,
        y,
        columns=list(table),
        time=MAP if len(maps) > 1 else None,
        lonlat=field.lonlat,
        observed=marks,
        region=model.region,
        centre=centres,
        titles=list(maps),
    )
    return titled(figure, title + (note if len(maps) > 1 else "\n" + next(iter(maps))))


def figures(fit: FittedLatent) -> dict[str, Callable]:
    if (model := fit.model).parts:
        return {}
    fields, areas = terms_with(model, Field), terms_with(model, Areas)
    is_pattern = model.region is not None
    suited: list[tuple[str, Callable, Any]] = [
        ("surface", plot_intensity, is_pattern),
        ("field", plot_field, fields),
        ("surface", plot_surface, fields and not is_pattern),
        ("effects", plot_effects, unmeshed(model)),
        ("map", plot_map, areas),
        ("risk", plot_risk, areas and model.response.exposure_column),
        ("curves", plot_curves, with_curves(model)),
        ("fitted", plot_fitted, (fields or areas) and not is_pattern),
        ("predictive", plot_regions, is_pattern),
    ]
    return {kind: plot for kind, plot, suits in suited if suits}
