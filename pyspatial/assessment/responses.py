"""Statistics that suit one kind of response: zeros, categories, survival, and points."""

from typing import Any, NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.assessment.replicates import Replicates
from pyspatial.components.response import Response
from pyspatial.core.model import BoundModel

_MOST_GROUPS, _FEWEST_IN_A_GROUP = 8, 15
_POINTS_IN_A_REGION, _FEWEST_REGIONS, _MOST_REGIONS = 8, 9, 100
_TURNBULL_STEPS, _TURNBULL_TOLERANCE = 5000, 1e-7
_LEVELS = np.linspace(0.01, 0.99, 99)  # the quantiles at which survival curves are compared


def may_be_zero(model: BoundModel) -> bool:
    family = model.family
    return bool((family.discrete or family.has_zeros) and family.in_support(np.zeros(1))[0])


def shares_by_mean(made: Replicates, values: Any) -> Array:
    """The share of each value in equal groups of rows: (2, draws, groups, values).

    Each draw sorts the rows by its own means. Their posterior means know the data, and would sort
    the data better than they do a replicate.
    """
    means = made.means
    count = int(np.clip(means.shape[1] // _FEWEST_IN_A_GROUP, 1, _MOST_GROUPS))
    shuffled = np.random.default_rng(0).permutation(means.shape[1])  # for ties
    order = shuffled[np.argsort(means[:, shuffled], axis=1, kind="stable")]
    groups = np.array_split(np.take_along_axis(made.responses, order[None], -1), count, axis=-1)
    shares = np.array([[np.mean(x == value, axis=-1) for value in values] for x in groups])
    return shares.transpose(2, 3, 0, 1)


def categories(model: BoundModel) -> Array:
    return np.arange(1, len(model.family.names) + 2)


def category_discrepancy(model: BoundModel, made: Replicates) -> Array:
    """Hellinger's, between the shares of the categories in groups of rows and those expected."""
    roots = np.sqrt(shares_by_mean(made, categories(model)))
    return np.sqrt(np.sum((roots - roots[1].mean(axis=0)) ** 2, axis=-1).mean(axis=-1) / 2)


def shares_above(responses: Array, values: Array) -> Array:
    """For each vector along the last axis, its share above each of the `values`."""
    rows = np.sort(responses.reshape(-1, responses.shape[-1]))
    below = np.array([np.searchsorted(row, values, "right") for row in rows])
    return 1 - below.reshape(*responses.shape[:-1], -1) / responses.shape[-1]


def survival_gap(made: Replicates) -> Array:
    """The largest gap between a survival curve and the replicates' mean one."""
    curves = shares_above(made.responses, np.quantile(made.responses[1], _LEVELS))
    return np.abs(curves - curves[1].mean(axis=0)).max(axis=-1)


def kaplan_meier(y: Array, censored: Array) -> tuple[Array, Array]:
    """The exact values, and the estimated share above each."""
    times, events = np.unique(y[~censored], return_counts=True)
    at_risk = len(y) - np.searchsorted(np.sort(y), times)
    return times, np.cumprod(1 - events / at_risk)


def is_right_censored(response: Response) -> bool:
    """Or not censored at all."""
    return bool(np.isinf(response.censoring.high[response.censored]).all())


def survival_curve(response: Response) -> tuple[Array, Array]:
    """Values, and the share above each by Turnbull's (1976) estimate, which extends Kaplan-Meier's.

    What is known only to lie in an interval is placed at its upper end.
    """
    seen, limits = response.observed, response.censoring
    y, censored, low = response.values[seen], response.censored[seen], limits.low[seen]
    if is_right_censored(response):
        return kaplan_meier(np.where(censored, low, y), censored)
    values, last = np.unique(np.where(censored, limits.high[seen], y), return_inverse=True)
    first = np.where(censored, np.searchsorted(values, low, "right"), last)
    mass, size = np.full(len(values), 1 / len(values)), len(values) + 1
    for _ in range(_TURNBULL_STEPS):
        total = np.append(0, np.cumsum(mass))
        weights = 1 / (len(y) * (total[last + 1] - total[first]))
        factors = np.cumsum(
            np.bincount(first, weights, size) - np.bincount(last + 1, weights, size)
        )
        previous, mass = mass, mass * factors[:-1]
        if np.abs(mass - previous).sum() < _TURNBULL_TOLERANCE:
            break
    finite = np.isfinite(values)
    return values[finite], np.maximum(1 - np.cumsum(mass), 0)[finite]


class Regions(NamedTuple):
    """Squares of a point process's cells. `counts` and `residuals` are (2, draws, regions)."""

    of_cell: Array
    expected: Array
    counts: Array
    residuals: Array


def regions(model: Any, made: Replicates) -> Regions:
    """A cell is too small to hold many points, so its own residual says little."""
    places = model.cells.places[model.response.observed]
    wanted = np.clip(len(model.points) / _POINTS_IN_A_REGION, _FEWEST_REGIONS, _MOST_REGIONS)
    side = max(round(np.sqrt(len(places) / wanted)), 1)
    squares = (places - places.min(axis=0)) // side
    of_cell = np.unique(squares, axis=0, return_inverse=True)[1].ravel()
    order, starts = np.argsort(of_cell), np.append(0, np.cumsum(np.bincount(of_cell))[:-1])
    counts, expected = (
        np.add.reduceat(x[..., order], starts, axis=-1) for x in (made.responses, made.means)
    )
    # Freeman and Tukey's, which are near normal even where few points are expected.
    residuals = np.sqrt(counts) + np.sqrt(counts + 1) - np.sqrt(4 * expected + 1)
    return Regions(of_cell, expected, counts, residuals)


def of_points(model: BoundModel, made: Replicates) -> dict[str, Array]:
    found, counts = regions(model, made), made.responses
    return {
        "points": counts.sum(axis=-1),
        "variance": np.mean(found.residuals**2, axis=-1),
        "largest": np.abs(found.residuals).max(axis=-1),
        "empty_regions": np.sum(found.counts == 0, axis=-1),
        "close_pairs": np.sum(counts * (counts - 1) / 2, axis=-1),
    }


def of_response(model: BoundModel, made: Replicates) -> dict[str, Array]:
    """Each has shape (2, draws)."""
    found = {}
    if may_be_zero(model):
        found["zeros"] = np.sum(made.responses == 0, axis=-1)
    if model.family.ordered:
        found["categories"] = category_discrepancy(model, made)
    if model.censored.any():
        found["survival"] = survival_gap(made)
    return found
