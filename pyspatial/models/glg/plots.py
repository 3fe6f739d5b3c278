"""The figures of a GLG fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyspatial.errors import InputError
from pyspatial.geometry.grids import grid
from pyspatial.results.canvas import GREY, RED, new_figure, plain
from pyspatial.results.maps import site_map, surface_map
from pyspatial.results.summaries import as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyspatial.models.glg.fit import GLGFit

_MOST_INTERVALS = 30


def outlier_map(fit: "GLGFit", *, probability: float = 0.95) -> "Figure":
    """Sites coloured by log10 of their mean lambda, with a ring around each outlier."""
    table, model = fit.outliers(probability), fit.model
    rows = model._observations.first_rows
    figure = site_map(
        model._xy[rows],
        np.log10(table["mean"].to_numpy()[rows]),
        names=model.coords,
        label="log10 of mean mixing",
        lonlat=model.lonlat,
        highlight=table["outlier"].to_numpy()[rows],
        centre=0.0,
    )
    figure.axes[0].set_title(f"Ringed: {100 * probability:g}% HPD interval below 1", size="medium")
    return figure


def intervals(fit: "GLGFit", *, probability: float = 0.95) -> "Figure":
    """The HPD intervals of the sites with the lowest lambda."""
    table = fit.outliers(probability).iloc[fit.model._observations.first_rows]
    shown = table.sort_values("hpd_high").head(_MOST_INTERVALS)
    figure, axes = new_figure(size=(6.0, 1.2 + 0.2 * len(shown)))
    panel, places = axes[0, 0], -np.arange(len(shown))
    colours = [RED if outlier else GREY for outlier in shown["outlier"]]
    panel.hlines(places, shown["hpd_low"], shown["hpd_high"], colors=colours)
    panel.scatter(shown["mean"], places, 14, colours, zorder=3)
    panel.axvline(1, color="k", linewidth=0.8, linestyle=":")
    panel.set_yticks(places, [plain(label) for label in shown.index])
    panel.set_xlabel(f"mixing: mean and {100 * probability:g}% HPD interval")
    if len(shown) < len(table):
        panel.set_title(f"The {len(shown)} lowest of {len(table)} sites", size="medium")
    return figure


def surface(
    fit: "GLGFit", new: pd.DataFrame | None = None, *, size: int = 40, exceeds: float | None = None
) -> "Figure":
    """The predicted mean, its sd and its chance to exceed a level, at `new` or on a grid.

    A grid has no covariates other than the coordinates. If the model does, it shows the field.
    """
    model = fit.model
    sites = grid(model.data, *model.coords, size, lonlat=model.lonlat) if new is None else new
    design = model._coefficients.design
    if new is not None or set(design.columns) <= set(model.coords):
        table, title = fit.predict(sites, "mean", exceeds=exceeds), model._response.name
    elif exceeds is not None:
        raise InputError("exceeds= needs the covariates at each site. Give them in new=.")
    else:
        nothing = np.zeros((len(sites), len(design.names)))
        field = model._krige(fit._result, sites.to_numpy(), nothing, fit._noise(None))
        table, title = as_table(field.summary(), sites.index), "The field, without fixed effects"
    figure = surface_map(
        sites,
        table,
        *model.coords,
        columns=[name for name in ("mean", "sd", "exceeds") if name in table],
        lonlat=model.lonlat,
        observed=model._observations.sites,
    )
    figure.suptitle(plain(title))
    return figure


def figures(mixing: bool) -> dict[str, Callable]:
    return ({"outliers": outlier_map, "mixing": intervals} if mixing else {}) | {"surface": surface}
