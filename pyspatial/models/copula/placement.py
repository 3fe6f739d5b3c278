"""Where rows that are to be predicted stand in the correlation structure."""

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.core.model import BoundModel
from pyspatial.models.copula.dependence import Dependence

# Columns that `with_places` adds to a table, so that they follow it when it is cut into parts.
_GIVEN, _KEY = "\0given", "\0key"


def needs_places(kind: str, joint: bool, conditional: bool) -> bool:
    return kind != "linear" and (conditional or (joint and kind == "response"))


def _own_rows(model: BoundModel, new: pd.DataFrame) -> Array:
    """The position in the data of each row with its label and values, response too; else -1."""
    data, strangers = model.data, np.full(len(new), -1)
    if new.index.equals(data.index):
        at = np.arange(len(new))
    elif data.index.is_unique and new.index.nlevels == data.index.nlevels:
        at = data.index.get_indexer(new.index)
    else:
        return strangers
    for name in model.columns:
        if name not in new.columns:
            return strangers
        ours, theirs = (x[name].to_numpy(object, na_value=None) for x in (data, new))
        at = np.where(ours[at] == theirs, at, -1)
    return at


def with_places(model: BoundModel, dependence: Dependence, new: pd.DataFrame) -> pd.DataFrame:
    """`new` with each row's keys, and whether the data bear on its score.

    A row of the data keeps its place. If it was observed, it is predicted afresh.
    """
    own = _own_rows(model, new)
    keys = dependence.keys[own]
    if (own < 0).any():
        keys[own < 0] = dependence.locate(new[own < 0])
    given = ((own < 0) | ~model.response.observed[own]) & bool(dependence.members)
    return new.assign(**{_GIVEN: given}, **{f"{_KEY}{j}": x for j, x in enumerate(keys.T)})


def read_places(
    model: BoundModel, dependence: Dependence, new: pd.DataFrame
) -> tuple[Array, Array]:
    """What `with_places` adds, as arrays."""
    new = new if _GIVEN in new.columns else with_places(model, dependence, new)
    keys = new[[f"{_KEY}{j}" for j in range(dependence.keys.shape[1])]]
    return keys.to_numpy(), new[_GIVEN].to_numpy()
