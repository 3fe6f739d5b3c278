"""The figures of a GLG fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pyspatial.core.summaries import as_table
from pyspatial.plots.canvas import GREY, RED, new_figure, plain
from pyspatial.plots.maps import site_map
from pyspatial.plots.surfaces import default_grid, draw_surface, plot_surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyspatial.assessment.glg import GLGFit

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


def field_map(fit: "GLGFit", *, size: int = 40) -> "Figure":
    """The field without the fixed effects, which needs no covariates."""
    model = fit.model
    sites = default_grid(model, size)
    nothing = np.zeros((len(sites), len(model._coefficients.names)))
    field = model._krige(fit._result, sites.to_numpy(), nothing, fit._noise(None))
    table = as_table(field.summary(), sites.index)
    return draw_surface(model, sites, table, "The field, without fixed effects")


def figures(mixing: bool, covariates: bool) -> dict[str, Callable]:
    """The first is the default. A surface with `covariates` needs their values from the user."""
    maps: list[tuple[str, Callable]] = [("surface", plot_surface), ("field", field_map)]
    of_mixing: dict[str, Callable] = {"outliers": outlier_map, "mixing": intervals}
    return (of_mixing if mixing else {}) | dict(maps[::-1] if covariates else maps)
