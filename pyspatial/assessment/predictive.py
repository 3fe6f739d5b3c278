"""Posterior predictive checks: statistics of the data beside those of the model's replicates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyspatial.arrays import Array
from pyspatial.assessment import responses, statistics
from pyspatial.assessment.places import Places
from pyspatial.assessment.replicates import replicates
from pyspatial.assessment.sensitivity import by_power_scaling
from pyspatial.core.fitted import Fitted
from pyspatial.errors import InputError, listing
from pyspatial.geometry.graph import Graph
from pyspatial.plots.canvas import BLUE, GREY, ORANGE, new_figure, plain, with_legend
from pyspatial.plots.general import draw_density
from pyspatial.plots.prior_predictive import plot_prior_predictive
from pyspatial.plots.responses import (
    draw_pair,
    plot_categories,
    plot_regions,
    plot_survival,
    plot_zeros,
)
from pyspatial.reports.blocks import Block, Table, Verdict

_SURPRISING = 0.01
_CAPTION = (
    "Each statistic of the data, the 95% range of its replicates, and the chance p that a "
    "replicate exceeds it. A p under 0.01 or over 0.99 is a misfit."
)
_MEANINGS = {
    "variance": "Moments, extremes and dependence are of standardised residuals.",
    "categories": "categories: how far their shares are from those expected, in groups of rows.",
    "survival": "survival: the largest gap from the model's curve. Censored values are drawn.",
    "close_pairs": "Those of points are of counts in regions. close_pairs share a cell.",
}


def _of_rows(fit: Fitted, places: Places) -> dict[str, Array]:
    made, seen = replicates(fit), fit.model.response.observed
    residuals = made.residuals
    found = {
        "variance": np.mean(residuals**2, axis=-1),
        "skewness": statistics.skewness(residuals),
        "largest": np.abs(residuals).max(axis=-1),
    } | responses.of_response(fit.model, made)
    dependence: dict[str, tuple[str, Callable]] = {
        "autocorrelation": ("time", lambda *x: statistics.autocorrelation(*x)[1][..., 0]),
        "semivariance": ("coords", lambda *x: statistics.variogram(*x)[1][..., 0]),
        "moran": ("graph", statistics.moran),
    }
    for name, (needs, statistic) in dependence.items():
        if (column := getattr(places.layout, needs)) is not None:
            try:
                found[name] = statistic(residuals, places, seen)
            except InputError:  # too few pairs: an error only if the user asked for it
                if column != getattr(fit.model.layout, needs):
                    raise
    return found


def predictive_checks(fit: Fitted, places: Places) -> pd.DataFrame:
    of_points = fit.model.region is not None
    found = responses.of_points(fit.model, replicates(fit)) if of_points else _of_rows(fit, places)
    rows = [
        [pair[0].mean(), *np.quantile(pair[1], [0.025, 0.975]), statistics.tail_probability(pair)]
        for pair in found.values()
    ]
    index = pd.Index(list(found), name="statistic")
    table = pd.DataFrame(rows, index, ["observed", "q2.5", "q97.5", "p"])
    return table.assign(misfit=~table["p"].between(_SURPRISING, 1 - _SURPRISING))


def checks_by_part(fit: Fitted, **places: Any) -> pd.DataFrame:
    """A joint model's has the part before the statistic in its index."""
    if not fit.model.parts:
        return predictive_checks(fit, Places(fit.model, **places))
    tables = {name: checks_by_part(fit.part(name), **places) for name in fit.model.parts}
    return pd.concat(tables, names=["part"])


def check_blocks(fit: Fitted) -> list[Block]:
    """For a report, the verdict first."""
    table = checks_by_part(fit)
    meanings = [text for x, text in _MEANINGS.items() if x in table.index.unique("statistic")]
    if table["misfit"].any():
        names = [":".join(x) if isinstance(x, tuple) else x for x in table.index[table.misfit]]
        headline = f"The model does not reproduce the data in: {listing(names)}."
        verdict = Verdict("unsure", headline, "Consider another family, or another term.")
    else:
        text = "Such checks can miss a fault that a flexible model absorbs."
        verdict = Verdict("good", "The data look like the model's replicates of them.", text)
    return [verdict, Table.of(table, " ".join([_CAPTION, *meanings]), table["misfit"])]


def _against_replicates(x: Array, pair: Array, **labels: str) -> tuple[Figure, Any]:
    figure, ((panel,),) = new_figure()
    draw_pair(panel, x, pair)
    panel.set(**labels)
    return with_legend(figure), panel


def plot_rootogram(fit: Fitted) -> Figure:
    """How often each count occurs in the data and in replicates, on a square-root scale."""
    if not fit.model.family.discrete:
        raise InputError("A rootogram is for counts. Use plot('pit') or plot('predictive').")
    starts, counts = statistics.frequencies(replicates(fit).responses)
    step = starts[1] - starts[0] if len(starts) > 1 else 1
    name = plain(fit.model.response.name) + (f", in steps of {step:g}" if step > 1 else "")
    figure, panel = _against_replicates(
        starts, counts, xlabel=f"{name} (the last includes all above)", ylabel="rows"
    )
    panel.set_yscale(
        "function", functions=(lambda y: np.sign(y) * abs(y) ** 0.5, lambda y: y * abs(y))
    )
    panel.set_ylim(-0.002 * counts.max() ** 0.5, 1.1 * np.quantile(counts, 0.975, axis=1).max())
    panel.locator_params(axis="x", integer=True)
    return figure


def plot_pit(fit: Fitted) -> Figure:
    """Where residuals fall among their replicates. High ends mean that the model's spread is too
    small, and a slope or a lopsided hump that its shape is wrong.
    """
    found = statistics.pit_histogram(replicates(fit).residuals, fit.noise(None).stream("pit"))
    figure, panel = _against_replicates(
        *found, xlabel="probability integral transform", ylabel="density"
    )
    panel.set(xlim=(0, 1), ylim=(0, None))
    return figure


def plot_autocorrelation(fit: Fitted, time: str | None = None) -> Figure:
    """The autocorrelation of residuals. Points outside the band are dependence left unmodelled."""
    arguments = replicates(fit).residuals, Places(fit.model, time), fit.model.response.observed
    figure, panel = _against_replicates(
        *statistics.autocorrelation(*arguments), xlabel="lag", ylabel="autocorrelation"
    )
    panel.axhline(0, color=GREY, linewidth=0.6)
    panel.locator_params(axis="x", integer=True)
    return figure


def plot_variogram(
    fit: Fitted,
    coords: tuple[str, str] | None = None,
    lonlat: bool | None = None,
    time: str | None = None,
) -> Figure:
    """The variogram of residuals. Near points below the band are dependence left unmodelled."""
    places = Places(fit.model, time, coords, lonlat)
    found = statistics.variogram(replicates(fit).residuals, places, fit.model.response.observed)
    distance = "distance (km)" if places.layout.lonlat else "distance"
    figure, panel = _against_replicates(*found, xlabel=distance, ylabel="semivariance / variance")
    panel.set(xlim=(0, None), ylim=(0, None))
    return figure


def plot_moran(
    fit: Fitted, area: str | None = None, graph: Graph | None = None, time: str | None = None
) -> Figure:
    """Moran's I of residuals. Data right of the replicates show clustering left unmodelled."""
    places = Places(fit.model, time, area=area, graph=graph)
    pair = statistics.moran(replicates(fit).residuals, places, fit.model.response.observed)
    figure, ((panel,),) = new_figure()
    draw_density(panel, pair[1], BLUE, "replicates")
    if np.ptp(pair[0]) > 0.2 * pair[1].std():
        draw_density(panel, pair[0], ORANGE, "data")
    else:
        panel.axvline(pair[0].mean(), color=ORANGE, linewidth=2, label="data")
    chance = statistics.tail_probability(pair)
    panel.set_xlabel(f"Moran's I; a replicate exceeds the data with probability {chance:.2f}")
    return with_legend(figure)


def _plot_prior_predictive(fit: Fitted, draws: int = 200, seed: int | None = None) -> Figure:
    """Data sets simulated from the priors. The data should look possible among them."""
    return plot_prior_predictive(fit.model, draws, fit.noise(seed).seed)


def _plot_sensitivity(fit: Fitted) -> Figure:
    """The median and 95% interval of each parameter, with the priors weakened and strengthened."""
    return by_power_scaling(fit).plot()


PLOTS: dict[str, Callable] = {
    "rootogram": plot_rootogram,
    "zeros": plot_zeros,
    "categories": plot_categories,
    "survival": plot_survival,
    "regions": plot_regions,
    "pit": plot_pit,
    "autocorrelation": plot_autocorrelation,
    "variogram": plot_variogram,
    "moran": plot_moran,
    "prior_predictive": _plot_prior_predictive,
    "sensitivity": _plot_sensitivity,
}


OF_THE_WHOLE = ("posterior", "trace", "prior_predictive", "sensitivity")  # of a joint model
NEED_RESPONSES = ("predictive", *(kind for kind in PLOTS if kind not in OF_THE_WHOLE))


def suited_plots(fit: Fitted) -> list[str]:
    """The posterior predictive checks that the fit has all it needs for."""
    model, layout = fit.model, fit.model.layout
    if model.parts or model.region is not None:
        return [] if model.parts else ["regions"]
    is_binary = model.family.has_trials and model.response.trials.max() == 1
    needs = {
        "rootogram": model.family.discrete and not model.family.ordered,
        "zeros": responses.may_be_zero(model) and not is_binary and 0 in model.response.values,
        "categories": model.family.ordered,
        "survival": model.censored.any(),
        "pit": True,
        "autocorrelation": layout.time,
        "variogram": layout.coords,
        "moran": layout.area,
    }
    return [kind for kind, present in needs.items() if present]
