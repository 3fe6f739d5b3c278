"""What data the priors expect, beside the data that there are."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyspatial.arrays import Array
from pyspatial.core.model import BoundModel
from pyspatial.errors import InputError, require_count
from pyspatial.plots.canvas import BLUE, SKY, new_figure, plain, with_legend
from pyspatial.plots.observed import draw_distribution

_SIMULATED = "one data set from the priors"
_OBSERVED = {"color": "black", "markersize": 9, "markeredgecolor": "white", "label": "the data set"}
_CURVES = 40
_FARTHEST = 1e12  # in units of the typical response: vague priors reach beyond any axis


def plot_prior_predictive(model: BoundModel, draws: int = 200, seed: int | None = None) -> Figure:
    require_count("draws", draws, 2)
    if seed is not None:
        require_count("seed", seed, 0)
    if model.side is not None:
        raise InputError(f"The priors simulate the whole response. Leave out {model.side!r}.")
    whole: Any = model.whole or model
    simulated = whole.sample_prior(draws, np.random.default_rng(seed))[1]
    shown = {name: x for name, x in whole.parts.items() if model in (whole, x)} or {"": model}
    figure, axes = new_figure(len(shown), 2)
    for (name, part), (left, right) in zip(shown.items(), axes, strict=True):
        own = simulated[:, whole.rows_of(name)] if name else simulated
        (_draw_rows if part.region is None else _draw_points)(left, right, part, own)
        left.set_title(plain(name), loc="left", fontsize="medium")
    return with_legend(figure)


def _draw_points(left: Any, right: Any, model: BoundModel, simulated: Array) -> None:
    """How many points there are, and how much they crowd into few cells."""
    counts = np.vstack([model.response.values, np.minimum(simulated, _FARTHEST)])
    totals = counts.sum(axis=1)
    left.ecdf(totals[1:], color=SKY, label="from the priors")
    left.axvline(totals[0], color="black", label="data")
    left.set(xlabel="points", ylabel="share of patterns with no more")
    fullest = counts.max(axis=1)
    right.plot(totals[1:], fullest[1:], ".", color=BLUE, alpha=0.5, label=_SIMULATED)
    right.plot(totals[0], fullest[0], "X", **_OBSERVED)
    right.set(xlabel="points", ylabel="points in the fullest cell")
    for panel, axis, values in ((left, "x", totals), (right, "x", totals), (right, "y", fullest)):
        _compress(panel, axis, values, 1.0)


def _draw_rows(left: Any, right: Any, model: BoundModel, simulated: Array) -> None:
    response, name = model.response, plain(model.response.name)
    y = response.values[response.observed]
    simulated = simulated[:, response.observed] if len(y) else simulated
    sizes = np.abs(y if y.any() else simulated)
    unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    simulated = np.clip(simulated, -_FARTHEST * unit, _FARTHEST * unit)
    levels = np.linspace(0, 1, min(simulated.shape[1], 200))
    curves = np.quantile(simulated[:_CURVES], levels, axis=1, method="lower")
    left.step(curves, levels, color=SKY, alpha=0.5, linewidth=1)[0].set_label("from the priors")
    centres, spreads = simulated.mean(axis=1), simulated.std(axis=1)
    right.plot(centres, spreads, ".", color=BLUE, alpha=0.5, label=_SIMULATED)
    if len(y):
        draw_distribution(left, response, levels, "data")
    if len(y) and not response.censored.any():
        right.plot(y.mean(), y.std(), "X", **_OBSERVED)
    left.set(xlabel=name, ylabel="share of rows at or below")
    right.set(xlabel=f"mean of {name}", ylabel="standard deviation")
    for panel, axis, values in ((left, "x", curves), (right, "x", centres), (right, "y", spreads)):
        _compress(panel, axis, values, unit)


def _compress(panel: Any, axis: str, values: Array, unit: float) -> None:
    """An axis that must span orders of magnitude is logarithmic away from zero."""
    if np.abs(values).max() > 30 * unit:
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=10 ** np.ceil(np.log10(unit)))
        getattr(panel, f"{axis}axis").get_major_locator().set_params(numticks=7)
        panel.autoscale_view()
