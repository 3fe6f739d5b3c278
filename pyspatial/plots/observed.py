"""Responses as figures show them. One that is censored is never drawn as if it were exact."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.assessment.responses import is_right_censored, survival_curve
from pyspatial.components.response import Response
from pyspatial.plots.canvas import RED
from pyspatial.plots.scales import Scale


def draw_bounds(panel: Any, x: Array, low: Array, high: Array, colour: str = RED) -> None:
    """Triangles that point from each finite bound into its interval."""
    for bound, marker, label in ((low, "^", "above this"), (high, "v", "at most this")):
        if (shown := np.isfinite(bound)).any():
            style = {"color": colour, "markersize": 3.5, "mfc": "none", "mew": 0.7}
            panel.plot(x[shown], bound[shown], marker, label=label, **style)


def draw_responses(
    panel: Any,
    x: Array,
    response: Response,
    rows: Array,
    colour: str = "black",
    size: float = 3,
    scale: Scale | None = None,
) -> None:
    """`x` has an entry for each of the `rows`."""
    exact, limits = ~response.censored[rows], response.censoring
    scale = scale or Scale(response.name)
    if response.observed.any():
        y = scale(response.values[rows][exact])
        panel.plot(x[exact], y, ".", color=colour, markersize=size, label="observed")
    low, high = scale(limits.low[rows]), scale(limits.high[rows])
    draw_bounds(panel, x, low, high, RED if colour == "black" else colour)


def estimate_name(response: Response) -> str:
    return "Kaplan-Meier" if is_right_censored(response) else "Turnbull"


def survival_steps(response: Response) -> tuple[Array, Array]:
    """For `where="post"`, from the first to the last value of which the data say anything."""
    (values, above), low = survival_curve(response), response.censoring.low[response.censored]
    if is_right_censored(response):
        first = np.append(values, low).min()
        values, above = np.append(first, values), np.append(1.0, above)
    return np.append(values, np.append(values, low).max()), np.append(above, above[-1])


def draw_distribution(panel: Any, response: Response, levels: Array, label: str) -> None:
    """The share of the responses at or below each value."""
    if response.censored.any():
        values, above = survival_steps(response)
        label = f"{label} ({estimate_name(response)})"
        panel.step(values, 1 - above, where="post", color="black", label=label)
    else:
        y = response.values[response.observed]
        panel.step(np.quantile(y, levels, method="lower"), levels, color="black", label=label)
