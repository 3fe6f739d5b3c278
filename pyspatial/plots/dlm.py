"""Figures of a dynamic linear model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from pyspatial.assessment.dlm import FittedDLM
from pyspatial.io.idata import portable
from pyspatial.models.latent.dlm.model import BoundDLM
from pyspatial.plots.canvas import BLUE, new_figure, plain
from pyspatial.plots.general import FAN, draw_band


def _draw_data(panel: Any, model: BoundDLM, first: int = 0) -> None:
    rows = model.axis.positions >= first
    times = portable(model.axis.labels)[model.axis.positions[rows]]
    panel.plot(
        times, model.response.values[rows], ".", color="black", markersize=3, label="observed"
    )
    panel.set_ylabel(plain(model.response.name))


def plot_components(fit: FittedDLM) -> Figure:
    """The data with their fitted mean, then each latent term, with 95% intervals."""
    model, names = fit.model, fit.effect_names
    figure, axes = new_figure(len(names) + 1, size=(8, 2.4 + 1.5 * len(names)), sharex=True)
    fitted = fit.predict(kind="mean").groupby(model.axis.positions).mean()
    draw_band(axes[0, 0], fitted.set_axis(model.axis.labels[fitted.index]))
    _draw_data(axes[0, 0], model)
    for panel, name in zip(axes[1:, 0], names, strict=True):
        draw_band(panel, fit.effect(name))
        panel.set_ylabel(plain(name))
    axes[-1, 0].set_xlabel(plain(model.axis.name))
    figure.align_ylabels()
    return figure


def plot_forecast(
    fit: FittedDLM, steps: int | None = None, new: pd.DataFrame | None = None
) -> Figure:
    """The latest data, and a fan of 50%, 80% and 95% forecast intervals."""
    model = fit.model
    steps = steps or (int(np.clip(model.axis.size // 8, 1, 100)) if new is None else len(new))
    future = fit.future(steps, new)
    table = fit.predict(future)
    levels = 0.5 + np.multiply.outer(FAN, [-0.5, 0.5])
    if fit.method == "ml":
        limits = table["mean"].to_numpy() + ndtri(levels)[..., None] * table["sd"].to_numpy()
    else:
        limits = np.quantile(fit.draws(future), levels, axis=0)
    figure, ((panel,),) = new_figure(size=(8, 3.8))
    order = np.argsort(table.index, kind="stable")
    times = portable(table.index)[order]
    for shade, (share, (low, high)) in enumerate(zip(FAN, limits, strict=True), 1):
        band = panel.fill_between(times, low[order], high[order], linewidth=0, label=f"{share:.0%}")
        band.set_facecolor(1 - 0.2 * shade * (1 - np.array([0.0, 0.45, 0.7])))
    panel.plot(times, table["q50"].to_numpy()[order], color=BLUE, linewidth=1.3, label="median")
    first = model.axis.size - max(4 * steps, 30)
    _draw_data(panel, model, first)
    recent = pd.Series(model.response.values).groupby(model.axis.positions).mean().loc[first:]
    panel.plot(portable(model.axis.labels)[recent.index], recent, color="black", linewidth=0.5)
    panel.set_xlabel(plain(model.axis.name))
    panel.legend(
        frameon=False, ncols=5, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    return figure


def figures(fit: FittedDLM) -> dict[str, Callable]:
    return {"components": plot_components, "forecast": plot_forecast}
