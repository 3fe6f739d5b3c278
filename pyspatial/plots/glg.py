"""The figures of a GLG fit."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from pyspatial.assessment.glg import FittedGLG
from pyspatial.plots.canvas import GREY, RED, new_figure, plain
from pyspatial.plots.maps import site_map
from pyspatial.plots.surfaces import spatial_figures

_MOST_INTERVALS = 30


def outlier_map(fit: FittedGLG, *, probability: float = 0.95) -> Figure:
    """Sites coloured by log10 of their mean lambda, with a ring around each outlier."""
    table, model = fit.outliers(probability), fit.model
    rows = fit.rows_with_lambda
    figure = site_map(
        model.xy[rows],
        np.log10(table["mean"].to_numpy()[rows]),
        names=model.coords,
        label="log10 of mean mixing",
        lonlat=model.lonlat,
        highlight=table["outlier"].to_numpy()[rows],
        centre=0.0,
    )
    figure.axes[0].set_title(f"Ringed: {100 * probability:g}% HPD interval below 1", size="medium")
    return figure


def intervals(fit: FittedGLG, *, probability: float = 0.95) -> Figure:
    """The HPD intervals of the sites with the lowest lambda."""
    table = fit.outliers(probability).iloc[fit.rows_with_lambda]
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


def figures(fit: FittedGLG) -> dict[str, Callable]:
    of_mixing: dict[str, Callable] = {"outliers": outlier_map, "mixing": intervals}
    return (of_mixing if fit.model.mixing else {}) | spatial_figures(fit)
