"""Where rows that are to be predicted stand in the correlation structure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyspatial.arrays import Array

if TYPE_CHECKING:
    from pyspatial.models.copula.model import CopulaRegression

# Columns that `placed` adds to a table, so that they follow it when it is cut into parts.
_GIVEN, _KEY = "\0given", "\0key"


def needs_places(kind: str, joint: bool, conditional: bool) -> bool:
    return kind != "linear" and (conditional or (joint and kind == "response"))


def _own_rows(model: "CopulaRegression", new: pd.DataFrame) -> Array:
    """The position in the data of each row with its label and values, response too; else -1."""
    data, strangers = model.data, np.full(len(new), -1)
    if new.index.equals(data.index):
        at = np.arange(len(new))
    elif data.index.is_unique and new.index.nlevels == data.index.nlevels:
        at = data.index.get_indexer(new.index)
    else:
        return strangers
    for name in model._columns:
        if name not in new.columns:
            return strangers
        ours, theirs = (x[name].to_numpy(object, na_value=None) for x in (data, new))
        at = np.where(ours[at] == theirs, at, -1)
    return at


def placed(model: "CopulaRegression", new: pd.DataFrame) -> pd.DataFrame:
    """`new` with each row's keys, and whether the data bear on its score.

    A row of the data keeps its place. If it was observed, it is predicted afresh.
    """
    own, dependence = _own_rows(model, new), model._dependence
    keys = dependence.keys[own]
    if (own < 0).any():
        keys[own < 0] = dependence.locate(new[own < 0])
    given = ((own < 0) | ~model._response.observed[own]) & bool(dependence.members)
    return new.assign(**{_GIVEN: given}, **{f"{_KEY}{j}": x for j, x in enumerate(keys.T)})


def read_places(model: "CopulaRegression", new: pd.DataFrame) -> tuple[Array, Array]:
    """What `placed` adds, as arrays."""
    new = new if _GIVEN in new.columns else placed(model, new)
    keys = new[[f"{_KEY}{j}" for j in range(model._dependence.keys.shape[1])]]
    return keys.to_numpy(), new[_GIVEN].to_numpy()
