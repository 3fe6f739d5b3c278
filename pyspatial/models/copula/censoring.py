"""Right-censoring: reading it, and applying it to simulated responses."""

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import name_rows, numbers
from pyspatial.components.response import Response
from pyspatial.errors import InputError, listing


def read_censored(data: pd.DataFrame, event: str | None, response: Response) -> Array:
    """True where an observed response is only a lower bound."""
    if event is None:
        return np.zeros(len(data), bool)
    if not isinstance(event, str):
        raise InputError(f"Give event= as the name of a column, not as a {type(event).__name__}.")
    if response.family.discrete:
        raise InputError(f"event= needs a continuous family, not the {response.family.name}.")
    values = numbers(data, event)
    invalid = response.observed & ~np.isin(values, (0, 1))
    if invalid.any():
        raise InputError(
            f"The event {event!r} must be 1 (observed) or 0 (right-censored), but is "
            f"{listing(np.unique(values[invalid]), 4)} in {name_rows(data, invalid)}. Recode it."
        )
    return response.observed & (values == 0)


def censoring_limits(y: Array, censored: Array, rng: np.random.Generator, draws: int) -> Array:
    """When each row would be censored, as (draws, rows), for the conditional bootstrap.

    A censored row keeps its limit. Any other draws one that is no earlier than its response, from
    the Kaplan-Meier estimate of the limits. A missing response draws from the whole of it.
    """
    times, counts = np.unique(y[censored], return_counts=True)
    later = np.sort(y[~np.isnan(y) & ~censored])
    at_risk = len(later) - np.searchsorted(later, times, "right") + counts[::-1].cumsum()[::-1]
    survival = np.append(1.0, np.cumprod(1 - counts / at_risk))
    reached = survival[np.searchsorted(times, np.nan_to_num(y, nan=-np.inf))]
    passed = np.searchsorted(-survival[1:], -reached * rng.random((draws, len(y))))
    return np.where(censored, y, np.append(times, np.inf)[passed])
