"""Maps of latent terms and of fitted values, and the figures that suit a latent model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.figure import Figure

from pyspatial.arrays import Array
from pyspatial.assessment.latent import FittedLatent
from pyspatial.components.columns import require_complete
from pyspatial.components.terms.areal import Areas
from pyspatial.components.terms.base import BoundTerm, read
from pyspatial.components.terms.fields import Field
from pyspatial.core.model import BoundModel
from pyspatial.core.summaries import summarise
from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import read_coordinates
from pyspatial.geometry.grids import grid
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.models.latent.model import BoundLatent
from pyspatial.plots.canvas import plain
from pyspatial.plots.curves import plot_curves, plot_effects, unmeshed, with_curves
from pyspatial.plots.maps import choropleth, choropleth_series, surface_map
from pyspatial.plots.responses import plot_regions
from pyspatial.plots.surfaces import (
    MOST_DEFAULT_TIMES,
    plot_intensity,
    plot_surface,
    region_grid,
    title_of,
    usual_size,
)
from pyspatial.plots.views import (
    View,
    choose,
    chosen_term,
    dimensions,
    slices,
    some_of,
    source_of,
    terms_with,
    text_of,
    views,
)

_SITES_AT_ONCE = 2000
_MOST_MARKS = 500  # of the data's sites; more would hide a small map
_MAP = "_map"  # the column that numbers the maps of a series


def _titled(figure: Figure, title: str) -> Figure:
    if title := title.strip():
        figure.suptitle(plain(title))
        figure.set_figheight(figure.get_figheight() + 0.25 * title.count("\n"))
    return figure


def _heading(shown: list[View]) -> tuple[str, list[str]]:
    """The title of a series of maps, and the label of each view's colour scale."""
    return (shown[0].title, ["mean"]) if len(shown) == 1 else ("", [x.title for x in shown])


def plot_map(
    fit: FittedLatent, term: str | None = None, exceeds: float | None = None, times: Any = None
) -> Figure:
    """An areal term's mean, with its sd and exceedance probability or else at several times.

    The probability is that of being above `exceeds`, by default 0. Given `exceeds`, a series of
    maps has that probability too.
    """
    shown = views(fit, chosen_term(terms_with(fit.model, Areas), term))
    dims = shown[0].dims
    place = next(k for k, x in enumerate(dims) if isinstance(x.leaf, Areas))
    graph, (maps, note) = dims[place].leaf.graph, slices(dims, place, times, fit.model)
    chance = f"P(above {exceeds or 0:g})"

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
        return _titled(figure, title + note)
    series = {label: pd.Series(x[0], dims[place].labels) for label, x in values.items()}
    return _titled(choropleth(graph, series, centre=centres, probability=chances), *maps)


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


def _marks(model: BoundLatent, field: Field) -> Any:
    """A shared field's own sites are those of another part."""
    return model.marks if (field.term.x, field.term.y) == model.layout.coords else field.sites


def _sites(model: BoundLatent, new: Any) -> pd.DataFrame:
    """A field needs no covariates, so none are looked up."""
    return model.new_rows(new) if model.region is None else BoundModel.new_rows(model, new)


def _in_parts(summary_of: Callable[[slice], Array], count: int) -> Array:
    starts = range(0, count, _SITES_AT_ONCE)
    return np.hstack([summary_of(slice(k, k + _SITES_AT_ONCE)) for k in starts])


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
    mean, sd, *_ = _in_parts(
        lambda part: summarise(shown.predict(values, rows.iloc[part], noise)), len(rows)
    )
    table = pd.DataFrame({"mean": mean, "sd": sd}, rows.index)
    places = {
        "time": axis.name if axis else None,
        "lonlat": field.lonlat,
        "observed": _marks(model, field),
    }
    places["region"] = model.region
    figure = surface_map(rows, table, term.x, term.y, centre={"mean": 0.0}, **places)  # type: ignore[arg-type]
    alone = len(terms_with(model, Field)) == 1 and not (model.prefix or model.side)
    title = f"{'The field' if alone else shown.name}, without fixed effects"
    return _titled(figure, title if shown is field else shown.describe())


def plot_field(
    fit: FittedLatent,
    new: pd.DataFrame | None = None,
    size: int | None = None,
    term: str | None = None,
    times: Any = None,
) -> Figure:
    """A spatial field by itself, or the coefficient that it varies, at `new` or on a grid."""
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
    rows = pd.DataFrame({_MAP: range(len(maps))}).merge(sites, how="cross")
    marks = _marks(model, field)
    marked = len(maps) == 1 or len(np.unique(marks, axis=0)) <= _MOST_MARKS
    figure = surface_map(
        rows,
        table,
        x,
        y,
        columns=list(table),
        time=_MAP if len(maps) > 1 else None,
        lonlat=field.lonlat,
        observed=marks if marked else None,
        region=model.region,
        centre=centres,
        titles=list(maps),
    )
    return _titled(figure, title + (note if len(maps) > 1 else "\n" + next(iter(maps))))


def _time_of(model: BoundLatent) -> str | None:
    """The model's time, or else a column of a term at whose values most areas are seen again."""
    layout, data = model.layout, model.data
    if layout.time is not None:
        return layout.time
    for term in terms_with(model, Areas | Field).values():
        if found := [x.name for x in dimensions(term) if x.may_be_time]:
            return found[0]
    if layout.graph is None:
        return None
    ordered = [x.name for term in model.terms for x in dimensions(term) if x.may_be_time]
    slopes = [name for term in model.arguments["terms"] for name in term.multipliers]
    for name in (x for x in [*ordered, *slopes] if x != layout.area):
        areas = data.groupby(name, observed=True)[layout.area].nunique()
        if len(areas) > 1 and areas.median() > data[layout.area].nunique() / 2:
            return name
    return None


def plot_fitted(fit: FittedLatent, times: Any = None, time: str | None = None) -> Figure:
    """The fitted mean in each area or at each site, per unit of any exposure or trials.

    `time` names the column whose values each get a map. Rows that share a place on a map are
    pooled.
    """
    model, layout, response = fit.model, fit.model.layout, fit.model.response
    rows, time = model.data, time or _time_of(model)
    title, note, when, titles = (
        "Fitted " + (what := title_of(model, "mean", True))[0].lower() + what[1:],
        "",
        np.zeros(len(rows), int),
        [""],
    )
    if time is not None:
        require_complete(rows, [time])
        if layout.axis is not None and time == layout.axis.name:
            seen, when = np.unique(layout.axis.positions, return_inverse=True)
            labels = layout.axis.label(seen)
        else:
            labels = distinct_labels(rows[time])
            when = match_labels(rows[time], labels)
        chosen = choose("times", times, labels)
        note = some_of(len(chosen), len(labels), time, "times") if times is None else ""
        titles, when = (
            [f"{time} {text_of(x)}" for x in labels[chosen]],
            pd.Index(chosen).get_indexer(when),
        )
        rows, when = rows[when >= 0], when[when >= 0]
    elif times is not None:
        raise InputError("times= needs a model with times. Name their column with time=.")
    sizes = np.exp(response.offset_of(rows)) * response.trials_of(rows) * np.ones(len(rows))
    means = _in_parts(
        lambda part: model.predict(fit.result, rows.iloc[part], "mean", fit.noise()).draws.mean(
            axis=0
        ),
        len(rows),
    )
    if layout.graph is None:
        assert layout.coords is not None
        places = list(read_coordinates(rows, *layout.coords, layout.lonlat).T)
    else:
        places = [layout.graph.locate(rows[layout.area], layout.area)]
    totals = pd.DataFrame({"mean": means, "size": sizes}).groupby([when, *places]).sum(min_count=1)
    fitted = totals["mean"] / totals["size"]
    is_ratio = response.exposure_column and fitted.min() < 1 < fitted.max()
    centre = {"mean": 1.0 if is_ratio else None}
    if layout.graph is not None:
        maps = fitted.unstack().reindex(columns=range(len(layout.graph))).to_numpy()
        return _titled(
            choropleth_series(layout.graph, {"mean": maps}, titles, centre), title + note
        )
    x, y = layout.coords or ("", "")
    table = fitted.rename_axis([_MAP, x, y]).rename("mean").reset_index()
    options: Any = {"time": _MAP, "titles": titles, "lonlat": layout.lonlat, "centre": centre}
    return _titled(surface_map(table, table, x, y, columns=["mean"], **options), title + note)


def plot_risk(fit: FittedLatent, exceeds: float = 1.0) -> Figure:
    """Each area's fitted count over its exposure, and the probability that it is above `exceeds`.

    Where the exposure is an expected count, this is the relative risk.
    """
    model, layout = fit.model, fit.model.layout
    positions, rows = np.unique(
        layout.graph.locate(model.data[layout.area], layout.area), return_inverse=True
    )
    totals = np.zeros((len(positions), fit.result.samples))
    np.add.at(totals, rows, fit.draws(None, "mean").T)
    risks = totals.T / np.bincount(rows, np.exp(model.response.offset))
    areas, chance = layout.graph.areas[positions], f"P(above {exceeds:g})"
    name = f"{model.response.name} / {model.response.exposure_column}"
    maps = {
        name: pd.Series(risks.mean(0), areas),
        chance: pd.Series((risks > exceeds).mean(0), areas),
    }
    straddles = maps[name].min() < exceeds < maps[name].max()
    return choropleth(
        layout.graph, maps, centre={name: exceeds} if straddles else None, probability=[chance]
    )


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
