"""What a model keeps of the arguments that it was given."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.errors import require_choice

Arguments = ChainMap[str, Any]  # those that were given, and then the defaults


def require_options(
    hook: Callable, options: Iterable[str], what: str, skip: int, others: Iterable[str] = ()
) -> None:
    """The user's options must be among `others`, or the arguments of `hook` after `skip`."""
    valid = [*others, *list(inspect.signature(hook).parameters)[skip:]]
    for name in options:
        require_choice(f"option of {what}", name, valid)


def snapshot(value: Any) -> Any:
    """A copy that the caller's later edits cannot reach. Terms and priors are immutable."""
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(snapshot, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def with_index_levels(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """The frame with a column for each of the `names` that only its index has."""
    levels = [x for x in names if isinstance(x, str) and x in frame.index.names and x not in frame]
    return frame.assign(**{x: frame.index.get_level_values(x) for x in levels}) if levels else frame
