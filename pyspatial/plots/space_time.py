"""Series by area, and maps by time."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pyspatial.arrays import Array
from pyspatial.core.fitted import Fitted
from pyspatial.core.summaries import COLUMNS
from pyspatial.errors import InputError, require_choice, require_count
from pyspatial.io.idata import portable
from pyspatial.models.space_time.model import BoundSpaceTime
from pyspatial.plots.canvas import ORANGE, plain
from pyspatial.plots.general import FAN, draw_band, panels
from pyspatial.plots.maps import choropleth, share_colours

_USUAL_PANELS, _MOST_PANELS = 6, 36


def _spread(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, _USUAL_PANELS).round().astype(int))


def _listed(what: str, labels: Any) -> list[Any]:
    labels = list(labels) if pd.api.types.is_list_like(labels) else [labels]
    if not 0 < len(labels) <= _MOST_PANELS:
        raise InputError(f"A figure holds 1 to {_MOST_PANELS} {what}, not {len(labels)}.")
    return labels


def _area_panels(model: BoundSpaceTime, areas: Any, label: str) -> tuple[Figure, dict[int, Any]]:
    """A panel for each area, by its position in the graph."""
    graph = model.graph
    chosen = (
        _spread(len(graph)) if areas is None else graph.locate(_listed("areas", areas), "areas")
    )
    chosen = pd.unique(chosen)
    figure, axes = panels([str(area) for area in graph.areas[chosen]])
    figure.supxlabel(plain(model.time), fontsize="medium")
    figure.supylabel(plain(label), fontsize="medium")
    if model.axis.labels.dtype.kind not in "ifm":
        for panel in axes:
            panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return figure, dict(zip(chosen, axes, strict=True))


def plot_series(
    fit: Fitted, areas: Any = None, steps: int = 0, new: pd.DataFrame | None = None
) -> Figure:
    """The responses and their fitted mean in some areas, with a forecast of `steps` times."""
    require_count("steps", steps, 0)
    model = cast(BoundSpaceTime, fit.model)
    if new is not None and not steps:
        raise InputError("new= holds the covariates of a forecast, so it needs steps=.")
    future = fit.future(steps, new) if steps else None
    figure, axes = _area_panels(model, areas, model.response.name)
    (time, area), labels = model.panel.cell, model.axis.labels
    for position, panel in axes.items():
        rows = np.flatnonzero(area == position)
        if set(model.covariates) == {model.time, model.area} and not model.coefficients.names:
            known = pd.DataFrame({model.time: labels, model.area: model.graph.areas[position]})
            draw_band(panel, fit.predict(known, "mean").set_axis(labels), label="mean, 95% band")
        elif len(rows):
            table = fit.predict(model.data.iloc[rows], "mean").set_axis(labels[time[rows]])
            table = table.groupby(level=0).mean()  # over the rows of a cell
            draw_band(panel, table.reindex(labels), label="mean, 95% band")
        x, y = portable(labels[time[rows]]), model.response.values[rows]
        panel.plot(x, y, ".", color="black", markersize=2.5, label="observed")
        if future is not None:
            own = future[future.index.get_level_values(1) == model.graph.areas[position]]
            if len(own):
                _draw_fan(panel, fit, own.droplevel(1).sort_index())
    entries: dict[str, Any] = {}
    for panel in axes.values():
        handles, names = panel.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _draw_fan(panel: Any, fit: Fitted, rows: pd.DataFrame) -> None:
    x, draws = portable(rows.index), fit.draws(rows)
    for share in FAN:
        low, high = np.quantile(draws, [0.5 - share / 2, 0.5 + share / 2], axis=0)
        panel.fill_between(x, low, high, color=ORANGE, alpha=0.25, linewidth=4 * (len(x) == 1))
    label = "forecast, 50%, 80% and 95% bands"
    panel.plot(x, draws.mean(axis=0), ".-", color=ORANGE, markersize=2, label=label)


def plot_states(fit: Fitted, name: str | None = None, areas: Any = None) -> Figure:
    """One state over time, with its 95% band, in some areas. The default is the first state."""
    model = cast(BoundSpaceTime, fit.model)
    name = model.dynamics.names[0] if name is None else name
    table = fit.effect(name)
    figure, axes = _area_panels(model, areas, name)
    for position, panel in axes.items():
        draw_band(panel, table.iloc[position :: len(model.graph)].droplevel(1))
    return figure


def plot_map(
    fit: Fitted, name: str | None = None, times: Any = None, column: str = "mean"
) -> Figure:
    """One column of a state's summary at some times, on one colour scale."""
    model = cast(BoundSpaceTime, fit.model)
    name, axis = model.dynamics.names[0] if name is None else name, model.axis
    require_choice("column", column, COLUMNS)
    chosen = (
        _spread(axis.size) if times is None else axis.locate(pd.Series(_listed("times", times)))
    )
    if chosen.min() < 0 or chosen.max() >= axis.size:
        raise InputError(f"A map's times must be among the fitted ones: {axis}.")
    values = fit.effect(name)[column].to_numpy().reshape(axis.size, -1)[chosen]
    titles = [f"{model.time} {label}" for label in axis.labels[chosen].astype(str)]
    maps = pd.DataFrame(dict(zip(titles, values, strict=True)), index=model.graph.areas)
    figure = choropleth(model.graph, maps)
    if np.ptp(values) > 0:
        share_colours(figure, values.min(), values.max())
    figure.suptitle(plain(f"{name}: {column}"))
    return figure


def figures(fit: Fitted) -> dict[str, Callable]:
    return {"series": plot_series, "states": plot_states, "map": plot_map}
