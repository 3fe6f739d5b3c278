"""Predictions over a region, for any model with coordinates: as a map, or as xarray data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyspatial.errors import InputError, listing
from pyspatial.geometry.georeference import POINT_COLUMNS
from pyspatial.geometry.grids import grid, to_xarray
from pyspatial.plots.canvas import plain
from pyspatial.plots.maps import surface_map

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from pyspatial.core.fitted import Fit

_MOST_DEFAULT_TIMES = 6


def default_grid(model: Any, size: int) -> pd.DataFrame:
    """Cells over the data's sites, at some of its times if it has any."""
    layout = model._layout
    times: dict[str, Any] = {}
    if layout.coords is None:
        raise InputError(f"This {type(model).__name__} has no coordinates, so it has no surface.")
    if layout.axis is not None:
        known = layout.axis.label(np.unique(layout.axis.positions))
        times[layout.time] = list(known[:: -(len(known) // -_MOST_DEFAULT_TIMES)])
    x, y = layout.coords
    return grid(pd.DataFrame(model.data[[x, y]]), x, y, size, lonlat=layout.lonlat, **times)


def _predicted(fit: "Fit", new: Any, size: int, kind: str, exceeds: Any) -> tuple[Any, Any, str]:
    """The sites, their predictions and a title. On the default grid, exposure and trials are 1."""
    model, response = fit.model, fit.model._response
    title = f"{'Linear predictor' if kind == 'linear' else kind.title()} of {response.name}"
    if new is None or model._layout.coords is None:
        new = default_grid(model, size)
        if per := response.exposure_column or response.trials_column:
            new[per], title = 1, f"{title} per unit of {per}"
        if needed := [name for name in model._covariates if name not in new.columns]:
            raise InputError(
                f"A surface needs {listing(needed)} at each site. Give new=, made for example by "
                "pyspatial.grid, or plot the field alone."
            )
    else:
        new = model._new_rows(new)
    return new, fit.predict(new, kind, exceeds=exceeds), title


def draw_surface(model: Any, sites: pd.DataFrame, table: pd.DataFrame, title: str) -> "Figure":
    layout = model._layout
    figure = surface_map(
        model._new_rows(sites),
        table,
        *layout.coords,
        columns=[name for name in ("mean", "sd", "exceeds") if name in table],
        time=layout.time,
        lonlat=layout.lonlat,
        observed=model.data[list(layout.coords)],
    )
    figure.suptitle(plain(title))
    return figure


def plot_surface(
    fit: "Fit",
    new: pd.DataFrame | None = None,
    size: int = 40,
    predict: str = "mean",
    exceeds: float | None = None,
) -> "Figure":
    """The mean, sd and exceedance probability at `new` or on a grid, one row for each time."""
    return draw_surface(fit.model, *_predicted(fit, new, size, predict, exceeds))


def surface_dataset(fit: "Fit", new: Any, size: int, kind: str, exceeds: Any) -> "xr.Dataset":
    sites, table, _ = _predicted(fit, new, size, kind, exceeds)
    layout: Any = fit.model._layout
    dataset = to_xarray(sites, table, layout.coords[0], layout.coords[1], layout.time)
    return _with_crs(dataset, layout.coords, fit.model._crs)


def _with_crs(dataset: "xr.Dataset", coords: tuple[str, str], crs: str | None) -> "xr.Dataset":
    """As the CF conventions have it, which GDAL and rioxarray read."""
    if coords == POINT_COLUMNS:
        dataset, coords = dataset.rename(dict(zip(coords, "xy", strict=True))), ("x", "y")
    if crs is None:
        return dataset
    for name, axis in zip(coords, "XY", strict=True):
        dataset[name].attrs["axis"] = axis
    for variable in dataset.data_vars.values():
        variable.attrs["grid_mapping"] = "spatial_ref"
    return dataset.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs}))
