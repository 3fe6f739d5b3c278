"""The map of `pyspatial predict`: a surface over sites, or a choropleth of areas."""

import pandas as pd
from matplotlib.figure import Figure

from pyspatial.core.model import BoundModel
from pyspatial.errors import InputError, listing
from pyspatial.plots.canvas import plain
from pyspatial.plots.maps import choropleth, share_colours
from pyspatial.plots.surfaces import draw_surface, is_per_unit, title_of

_MOST_TIMES = 12


def require_places(model: BoundModel) -> None:
    if model.parts:
        raise InputError(f"--map needs --part, which is one of {listing(model.parts)}.")
    if not model.layout.coords and model.layout.graph is None:
        raise InputError("--map needs a model with coordinates or with a graph of areas.")


def draw_predictions(
    model: BoundModel, rows: pd.DataFrame, table: pd.DataFrame, kind: str = "response"
) -> Figure:
    """Areas get the mean, sd and any exceedance; at several times, the mean at each."""
    layout, title = model.layout, model.response.name
    if model.region is not None and is_per_unit(model, rows):
        title = title_of(model, kind, True)
    elif model.region is not None:
        title = "Points in each cell" if kind != "linear" else "Log of the points in each cell"
    if layout.coords:
        return draw_surface(model, rows, table, title)
    table = pd.DataFrame(table).set_axis(pd.Index(rows[layout.area]))
    times = rows[layout.time].drop_duplicates().sort_values() if layout.time else pd.Series()
    if len(times) > _MOST_TIMES:
        raise InputError(f"--map draws areas at up to {_MOST_TIMES} times. Give fewer in --data.")
    if len(times) > 1:
        maps = {
            f"{layout.time} {label}": table["mean"][(rows[layout.time] == time).to_numpy()]
            for time, label in zip(times, times.astype(str), strict=True)
        }
    else:
        maps = {name: table[name] for name in ("mean", "sd", "exceeds") if name in table}
    figure = choropleth(layout.graph, maps, probability=["exceeds"] if "exceeds" in maps else [])
    if len(times) > 1:
        share_colours(figure, table["mean"].min(), table["mean"].max())
    figure.suptitle(plain(title))
    return figure
