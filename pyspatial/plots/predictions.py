"""The map of `pyspatial predict`: a surface over sites, or a choropleth of areas."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyspatial.core.model import BoundModel
from pyspatial.errors import InputError, listing
from pyspatial.models.latent.model import BoundLatent
from pyspatial.plots.canvas import titled
from pyspatial.plots.fitted_maps import time_of
from pyspatial.plots.map_panels import chance_above
from pyspatial.plots.maps import by_area, choropleth, choropleth_series
from pyspatial.plots.surfaces import draw_surface, is_per_unit, title_of

_MOST_TIMES = 12


def require_places(model: BoundModel) -> None:
    if model.parts:
        raise InputError(f"--map needs --part, which is one of {listing(model.parts)}.")
    if not model.layout.coords and model.layout.graph is None:
        raise InputError("--map needs a model with coordinates or with a graph of areas.")


def draw_predictions(
    model: BoundModel,
    rows: pd.DataFrame,
    table: pd.DataFrame,
    kind: str = "response",
    exceeds: float | None = None,
) -> Figure:
    """Areas get the mean, sd and any exceedance; at several times, all but the sd."""
    layout, per_unit = model.layout, is_per_unit(model, rows)
    title = title_of(model, kind, per_unit)
    if model.region is not None and not per_unit:
        title = "Points in each cell" if kind != "linear" else "Log of the points in each cell"
    if layout.coords:
        return draw_surface(model, rows, table, title, exceeds)
    table = pd.DataFrame(table).set_axis(pd.Index(rows[layout.area]))
    repeats = table.index.has_duplicates
    column = time_of(model) if repeats and isinstance(model, BoundLatent) else layout.time
    times = rows[column].drop_duplicates().sort_values() if column in rows else pd.Series()
    if len(times) > _MOST_TIMES:
        raise InputError(f"--map draws areas at up to {_MOST_TIMES} times. Give fewer in --data.")
    columns = {"mean": table["mean"]} | ({} if len(times) > 1 else {"sd": table["sd"]})
    chances = {} if exceeds is None else {chance_above(exceeds): table["exceeds"]}
    if len(times) <= 1:
        return titled(choropleth(layout.graph, columns | chances, probability=chances), title)
    each_time = [(rows[column] == time).to_numpy() for time in times]
    maps = {
        label: np.array([by_area(layout.graph, values[now], label) for now in each_time])
        for label, values in (columns | chances).items()
    }
    titles = [f"{column} {label}" for label in times.astype(str)]
    return titled(choropleth_series(layout.graph, maps, titles, {}, chances), title)
