"""The five columns that every posterior table has."""

import numpy as np
import pandas as pd
from scipy import special

from pyspatial.arrays import Array

COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5"]
LEVELS = np.array([0.025, 0.5, 0.975])


def summarise(draws: Array) -> Array:
    """`COLUMNS` along a new first axis, from draws along the first axis."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(draws, 0, -1)), axis=-1)
    position = LEVELS * (len(draws) - 1)
    below, above = (ordered[..., bound(position).astype(int)] for bound in (np.floor, np.ceil))
    quantiles = np.moveaxis(below + (above - below) * (position % 1), -1, 0)
    return np.stack([ordered.mean(-1), ordered.std(-1, ddof=int(len(draws) > 1)), *quantiles])


def summarise_weighted(values: Array, weights: Array) -> Array:
    """`COLUMNS` of one quantity, from points whose weights sum to one."""
    order = np.argsort(values)
    mean = weights @ values
    middles = np.cumsum(weights[order]) - weights[order] / 2
    quantiles = np.interp(LEVELS, middles, values[order])
    return np.array([mean, np.sqrt(weights @ (values - mean) ** 2), *quantiles])


def summarise_normal(mean: Array, sd: Array) -> Array:
    return np.stack([mean, sd, *(mean + z * sd for z in special.ndtri(LEVELS))])


def as_table(summary: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(summary.reshape(len(COLUMNS), -1).T, index=index, columns=COLUMNS)


def wald_table(estimate: pd.Series, se: pd.Series) -> pd.DataFrame:
    z = estimate / se
    return pd.DataFrame({"estimate": estimate, "se": se, "z": z, "p": 2 * special.ndtr(-abs(z))})
