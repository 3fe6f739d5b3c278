"""Figures of latent terms: curves, intervals and maps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyspatial.assessment.latent import FittedLatent
from pyspatial.components.terms.areal import Areas
from pyspatial.components.terms.smooths import Levels
from pyspatial.components.terms.spde import Field
from pyspatial.errors import require_choice
from pyspatial.models.latent.model import BoundLatent
from pyspatial.plots.canvas import GREY, plain
from pyspatial.plots.general import draw_band, draw_intervals, panels
from pyspatial.plots.maps import choropleth
from pyspatial.plots.surfaces import plot_field, plot_surface


def _terms(model: BoundLatent, *kinds: type) -> dict[str, Any]:
    return {term.name: term for term in model.terms if isinstance(term, kinds)}


def _chosen(terms: dict[str, Any], name: str | None) -> Any:
    name = next(iter(terms)) if name is None else name
    require_choice("term", name, terms)
    return terms[name]


def plot_effects(fit: FittedLatent, term: str | None = None) -> Figure:
    """Each term but the fields, with 95% intervals: curves, or levels sorted by their effect."""
    terms: dict[str, Any] = {x.name: x for x in fit.model.terms if not isinstance(x, Field)}
    shown = list(terms.values()) if term is None else [_chosen(terms, term)]
    figure, axes = panels([each.name for each in shown])
    figure.set_size_inches(max(figure.get_figwidth(), 6), figure.get_figheight() + 0.5)
    for panel, each in zip(axes, shown, strict=True):
        table = fit.effect(each.name)
        if isinstance(each, Areas | Levels):
            draw_intervals(panel, table)
        else:
            draw_band(panel, table)
            panel.axhline(0, color=GREY, linewidth=0.6)
        panel.set_xlabel(plain(each.column))
    return figure


def plot_map(fit: FittedLatent, term: str | None = None, exceeds: float = 0.0) -> Figure:
    """An areal term's mean, its sd, and its probability of being above `exceeds`."""
    areas = _chosen(_terms(fit.model, Areas), term)
    table, chance = fit.effect(areas.name), f"P(above {exceeds:g})"
    above = pd.Series((fit.result.flat(areas.name) > exceeds).mean(axis=0), table.index)
    maps = {areas.name: table["mean"], "sd": table["sd"], chance: above}
    return choropleth(areas.graph, maps, centre={areas.name: 0.0}, probability=[chance])


def plot_risk(fit: FittedLatent, exceeds: float = 1.0) -> Figure:
    """Each area's fitted count over its exposure, and the probability that it is above `exceeds`.

    Where the exposure is an expected count, this is the relative risk.
    """
    model, layout = fit.model, fit.model.layout
    positions, rows = np.unique(
        layout.graph.locate(model.data[layout.area], layout.area), return_inverse=True
    )
    totals = np.zeros((len(positions), fit.result.samples))
    np.add.at(totals, rows, np.exp(model.fitted_linear(fit.result)).T)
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
    model = fit.model
    fields = _terms(model, Field)
    plots: dict[str, Callable] = {"field": plot_field, "surface": plot_surface} if fields else {}
    if len(fields) < len(model.terms):
        plots["effects"] = plot_effects
    if _terms(model, Areas):
        plots["map"] = plot_map
        if model.response.exposure_column:
            plots["risk"] = plot_risk
    return plots
