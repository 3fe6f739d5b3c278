"""Figures that suit every model, and the pieces that models' own figures share."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyspatial.arrays import Array
from pyspatial.core.fitted import Fitted
from pyspatial.errors import InputError, require_choice
from pyspatial.io.idata import groups, portable
from pyspatial.plots.canvas import BLUE, GREY, SKY, new_figure, plain
from pyspatial.plots.observed import draw_distribution, draw_responses

MOST_PANELS = 24
_SKEWED = 40  # the largest response over the median
FAN = (0.95, 0.8, 0.5)  # the probabilities of a forecast's intervals


def general_plots(fit: Fitted) -> dict[str, Callable]:
    if fit.method == "ml":
        return {"estimates": plot_estimates}
    plots: dict[str, Callable] = {"posterior": plot_posterior, "predictive": plot_predictive}
    return plots | ({"trace": plot_trace} if fit.method == "hmc" else {})


def panels(titles: Sequence[str], columns: int = 3) -> tuple[Figure, list[Any]]:
    """A grid with one small titled panel for each title."""
    if not titles:
        raise InputError("There is nothing to plot: the fit has no such estimated quantity.")
    columns = 2 if len(titles) == 4 else min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure, axes = new_figure(rows, columns, size=(0.8 + 3.2 * columns, 0.6 + 2.3 * rows))
    for spare in axes.flat[len(titles) :]:
        spare.remove()
    for panel, title in zip(axes.flat, titles, strict=False):
        panel.set_title(plain(textwrap.fill(str(title), 32)), fontsize="medium")
    return figure, list(axes.flat[: len(titles)])


def draw_band(panel: Any, table: pd.DataFrame, label: str = "") -> None:
    """The mean and 95% interval of a summary table against its numbers or times."""
    x = portable(table.index)
    panel.fill_between(x, table["q2.5"], table["q97.5"], color=BLUE, alpha=0.22, linewidth=0)
    panel.plot(x, table["mean"], color=BLUE, linewidth=1.3, label=label)


def draw_intervals(panel: Any, table: pd.DataFrame, level: float = 0.0) -> None:
    """The same for unordered labels, sorted by the mean, with a line at `level`."""
    table, x = table.sort_values("mean"), np.arange(len(table))
    panel.vlines(x, table["q2.5"], table["q97.5"], color=BLUE, alpha=0.45, linewidth=1)
    panel.plot(x, table["mean"], ".", color=BLUE, markersize=4)
    panel.axhline(level, color=GREY, linewidth=0.6)
    shown = len(table) <= 40
    names = [plain(_shortened(str(label))) for label in table.index] if shown else []
    panel.set_xticks(x if shown else [], names, rotation=90, fontsize="small")


def _shortened(label: str) -> str:
    return label if len(label) <= 17 else f"{label[:8]}\N{HORIZONTAL ELLIPSIS}{label[-8:]}"


def draw_density(panel: Any, draws: Array, colour: str, label: str = "") -> None:
    """A histogram, which unlike a smoothed density is honest at a parameter's bounds."""
    low, high = np.quantile(draws, [0.001, 0.997])
    counts, edges = np.histogram(draws, 40, (low, high))
    heights = counts / (len(draws) * np.diff(edges))
    panel.stairs(heights, edges, color=colour, fill=True, alpha=0.2)
    panel.stairs(heights, edges, color=colour, label=label)
    panel.set_yticks([])
    panel.locator_params(axis="x", nbins=5)


def _chosen(fit: Fitted, names: Sequence[str] | None) -> dict[str, Array]:
    scalars = fit.model.scalars(fit.result.draws)
    own = list(filter(fit.model.owns, scalars))
    names = [names] if isinstance(names, str) else names or own[-MOST_PANELS:]
    for name in names:
        require_choice("parameter", name, scalars)
    return {name: scalars[name] for name in names}


def plot_posterior(fit: Fitted, names: Sequence[str] | None = None) -> Figure:
    """The posterior distribution of each parameter."""
    scalars = _chosen(fit, names)
    figure, axes = panels(list(scalars))
    for panel, draws in zip(axes, scalars.values(), strict=True):
        draw_density(panel, draws.ravel(), BLUE)
    return figure


def plot_trace(fit: Fitted, names: Sequence[str] | None = None) -> Figure:
    """The path of each chain. Chains that have mixed overlap, and show no drift."""
    scalars = _chosen(fit, names)
    figure, axes = panels(list(scalars))
    for panel, draws in zip(axes, scalars.values(), strict=True):
        panel.plot(draws.T, linewidth=0.4, alpha=0.8)
    figure.supxlabel("draw", fontsize="medium")
    return figure


def plot_estimates(fit: Fitted) -> Figure:
    """Each estimate with its 95% Wald interval."""
    table = fit.summary()
    figure, axes = panels(list(table.index[-MOST_PANELS:]))
    for panel, (_, row) in zip(axes, table[-MOST_PANELS:].iterrows(), strict=True):
        panel.errorbar(row["estimate"], 0, xerr=1.96 * row["se"], fmt="o", capsize=4)
        panel.set_yticks([])
        panel.locator_params(axis="x", nbins=5)
    figure.supxlabel("estimate and 95% Wald interval", fontsize="medium")
    return figure


def _spans_decades(y: Array, largest: Array) -> bool:
    """So that on a linear axis nearly all would lie at zero. Each replicate has its `largest`."""
    reach = max(y.max(), np.median(largest))
    return bool(y.min() >= 0 and y.any() and reach > _SKEWED * np.median(y[y > 0]))


def _decade(y: Array) -> float:
    return float(10 ** np.floor(np.log10(np.quantile(y[y > 0], 0.1))))


def plot_predictive(fit: Fitted) -> Figure:
    """The distribution of the response beside its replicates, and each row beside its interval."""
    response = fit.model.response
    y = response.values[response.observed]
    replicates = next(iter(groups(fit)["posterior_predictive"].values())).to_numpy()
    replicates = replicates.reshape(-1, len(y))
    figure, ((left, right),) = new_figure(1, 2)
    levels = np.linspace(0, 1, min(len(y), 400))
    for i, row in enumerate(replicates[:: math.ceil(len(replicates) / 50)]):
        curve = np.quantile(row, levels, method="lower")
        left.step(curve, levels, color=SKY, alpha=0.3, label="" if i else "replicates")
    draw_distribution(left, response, levels, "observed")
    left.set(xlabel=plain(response.name), ylabel="share of rows at or below")
    left.legend(frameon=False, loc="lower right")
    rows = np.arange(0, len(y), math.ceil(len(y) / 500))
    by = "sd" if fit.model.family.name == "volatility" else "mean"  # its mean is always zero
    mean = replicates[:, rows].std(0) if by == "sd" else replicates[:, rows].mean(0)
    low, high = np.quantile(replicates[:, rows], [0.025, 0.975], axis=0)
    right.vlines(mean, low, high, color=SKY, alpha=0.5, label="95% interval")
    draw_responses(right, mean, response, np.flatnonzero(response.observed)[rows], size=4)
    right.set(xlabel=f"predicted {by}", ylabel=plain(response.name))
    if _spans_decades(y, replicates.max(axis=1)):
        left.set_xscale("symlog", linthresh=(unit := _decade(y)))
        right.set_xscale("symlog", linthresh=unit)
        right.set_yscale("symlog", linthresh=unit)
        for panel in (left, right):
            panel.autoscale_view()
    right.legend(frameon=False, loc="upper left")
    return figure
