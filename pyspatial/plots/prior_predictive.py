"""What data the priors expect, beside the data that there are."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyspatial.arrays import Array
from pyspatial.core.model import BoundModel
from pyspatial.errors import require_count
from pyspatial.plots.canvas import BLUE, SKY, new_figure, plain

_CURVES = 40
_FARTHEST = 1e12  # in units of the typical response: vague priors reach beyond any axis


def plot_prior_predictive(model: BoundModel, draws: int = 200, seed: int | None = None) -> Figure:
    require_count("draws", draws, 2)
    if seed is not None:
        require_count("seed", seed, 0)
    response, name = model.response, plain(model.response.name)
    y = response.values[response.observed]
    simulated = model.sample_prior(draws, np.random.default_rng(seed))[1]
    simulated = simulated[:, response.observed] if len(y) else simulated
    sizes = np.abs(y if y.any() else simulated)
    unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    simulated = np.clip(simulated, -_FARTHEST * unit, _FARTHEST * unit)

    figure, ((left, right),) = new_figure(1, 2)
    levels = np.linspace(0, 1, min(simulated.shape[1], 200))
    curves = np.quantile(simulated[:_CURVES], levels, axis=1, method="lower")
    left.step(curves, levels, color=SKY, alpha=0.5, linewidth=1)[0].set_label("from the priors")
    centres, spreads = simulated.mean(axis=1), simulated.std(axis=1)
    right.plot(centres, spreads, ".", color=BLUE, alpha=0.5)
    if len(y):
        left.step(np.quantile(y, levels, method="lower"), levels, color="black", label="data")
        right.plot(y.mean(), y.std(), "X", color="black", markersize=9, markeredgecolor="white")
    left.set(xlabel=name, ylabel="share of rows at or below")
    right.set(xlabel=f"mean of {name}", ylabel="standard deviation")
    for panel, axis, values in ((left, "x", curves), (right, "x", centres), (right, "y", spreads)):
        _compress(panel, axis, values, unit)
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    return figure


def _compress(panel: Any, axis: str, values: Array, unit: float) -> None:
    """An axis that must span orders of magnitude is logarithmic away from zero."""
    if np.abs(values).max() > 30 * unit:
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=10 ** np.ceil(np.log10(unit)))
        getattr(panel, f"{axis}axis").get_major_locator().set_params(numticks=7)
        panel.autoscale_view()
