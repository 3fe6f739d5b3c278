"""Weighted sums of joint predictions, gathered from a few rows at a time."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.arguments import with_index_levels
from pyspatial.components.columns import complete_numbers, require_complete
from pyspatial.core.prediction import Prediction
from pyspatial.core.summaries import as_table
from pyspatial.errors import FitWarning, InputError, listing, warn

_LARGEST_ERROR = 0.1  # the Monte Carlo error of an sd, as a share of it


def _weights(rows: pd.DataFrame, weights: Any) -> Array:
    if isinstance(weights, str):
        return complete_numbers(rows, weights)
    if weights is not None and not (isinstance(weights, Real) and np.isfinite(float(weights))):
        raise InputError(
            f"weights= takes a column's name or a number, not a {type(weights).__name__}."
        )
    return np.full(len(rows), 1.0 if weights is None else float(weights))


def _groups(rows: pd.DataFrame, by: Any) -> tuple[pd.Index, Array]:
    if by is None:
        return pd.Index(["total"]), np.zeros(len(rows), int)
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("by= takes the name of a column, or a list of names.")
    rows = with_index_levels(rows, names).reset_index(drop=True)
    require_complete(rows, names)
    grouped = rows.groupby(names, observed=True)
    return grouped.size().index, grouped.ngroup().to_numpy()


class Sums:
    def __init__(self, rows: pd.DataFrame, weights: Any, by: Any, average: bool) -> None:
        (self._labels, self._group), weights = _groups(rows, by), _weights(rows, weights)
        if average:
            totals = np.bincount(self._group, weights)
            if not totals.all():
                raise InputError(
                    f"The weights of {listing(self._labels[totals == 0])} sum to zero."
                )
            weights = weights / totals[self._group]
        self._matrix = sparse.csc_array((weights, (self._group, np.arange(len(rows)))))

    @property
    def members(self) -> list[Array]:
        order = np.argsort(self._group, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self._group))[:-1])

    def of(self, rows: Array, draws: Array) -> Array:
        """What some rows add to each sum, in each draw."""
        return (self._matrix[:, rows] @ draws.T).T

    def table(self, draws: Array) -> pd.DataFrame:
        summary = Prediction(draws).summary()
        with np.errstate(all="ignore"):
            squares = ((draws - draws.mean(axis=0)) / draws.std(axis=0)) ** 2
            errors = squares.std(axis=0) / (2 * np.sqrt(len(squares)))
        if (rough := np.isnan(summary[1]) | (errors > _LARGEST_ERROR)).any():
            warn(
                f"The sd of {listing(self._labels[rough])} has a Monte Carlo error of over "
                f"{_LARGEST_ERROR:.0%}. Use the quantiles, or fit with more draws=.",
                FitWarning,
            )
        return as_table(summary, self._labels)
