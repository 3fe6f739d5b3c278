"""Predictions that are made in parts: by us for a long table, or by the user in several calls."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.core.prediction import Noise

_VALUES_AT_ONCE = 10_000_000
_MOST_SITES_AT_ONCE = 10_000  # a dense field needs their covariances with all the data's sites


class BatchNoise(Noise):
    """For joint draws at some rows. What rows can share, such as a new level or a future state,
    is the same in every batch. What is each row's own differs from one batch to another.
    """

    def __init__(self, seed: int, rows: pd.DataFrame) -> None:
        super().__init__(seed, joint=True)
        self.batch = fingerprint(rows)
        self._own = Noise(int(self.stream("batch", self.batch).integers(2**63)), joint=True)

    def uniform(self, key: str, samples: int, rows: int) -> Array:
        # The error of "ml" coefficients is drawn like that of rows, but is common to all.
        if key == "coefficients":
            return super().uniform(key, samples, rows)
        return self._own.uniform(key, samples, rows)

    def responses(self, *arguments: Any, **options: Any) -> Array:
        return self._own.apart(self.part).responses(*arguments, **options)


def fingerprint(rows: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    for values in (rows.index.to_flat_index(), *(column for _, column in rows.items())):
        plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM"
        text = "" if plain else "\0".join(map(str, values))
        digest.update(values.to_numpy().tobytes() if plain else text.encode(errors="replace"))
    return digest.hexdigest()


def parts(new: pd.DataFrame, samples: int, axis: Any) -> list[Array]:
    """The rows of each part, in the order of any time `axis`, so that a forecast carries on."""
    size, rows = max(1, _VALUES_AT_ONCE // samples), np.arange(len(new))
    size = min(size, _MOST_SITES_AT_ONCE) if axis is None else size
    if len(new) > size and axis is not None and axis.name in new.columns:
        rows = np.argsort(axis.locate(new[axis.name]), kind="stable")
    return [rows[start : start + size] for start in range(0, len(new), size)]
