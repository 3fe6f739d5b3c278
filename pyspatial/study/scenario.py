"""How the data of a replicate come about."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.api.model import Model, bound_of
from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, require_choice
from pyspatial.study.job import seed_for


@dataclass(frozen=True)
class Scenario:
    """One way of simulating data.

    Parameters
    ----------
    parameters : dict
        True values by name. Any other is drawn from its prior in each replicate.
    model : Model, optional
        Simulates the responses, at the rows of its own data. By default, the study's first.
    holdout : float or str
        The rows whose responses are hidden and then predicted: a share, drawn at random in each
        replicate, or the name of a column that is true at those rows.
    alter : callable, optional
        `alter(data, rng)` returns the data as they are to be fitted, say with outliers added. It
        must keep the rows, and take its random numbers from `rng`.

    Examples
    --------
    >>> gaps = ps.Scenario({"Intercept": 900, "sigma": 50}, holdout=0.2)
    >>> study = ps.Study(ps.STAR("flow ~ 1", ps.datasets.load("nile")), {"gaps": gaps})
    >>> int(study.data("gaps", 0)["flow"].isna().sum())
    20
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    model: Model | None = None
    holdout: float | str = 0.0
    alter: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping | pd.Series):
            raise InputError("A scenario's parameters are a dict from names to true values.")
        object.__setattr__(self, "parameters", dict(self.parameters.items()))
        if not isinstance(self.model, Model | None):
            raise InputError(f"A scenario's model must be a model, not {self.model!r}.")
        share = isinstance(self.holdout, Real) and 0 <= float(self.holdout) < 1
        if not share and not isinstance(self.holdout, str):
            raise InputError(
                f"holdout is a share from 0 to under 1, or a column's name, not {self.holdout!r}."
            )
        if self.alter is not None and not callable(self.alter):
            raise InputError("alter must be a function of the data and a random generator.")


@dataclass(frozen=True)
class Replicate:
    """`data` is what is fitted. `complete` has every response, unaltered."""

    data: pd.DataFrame
    complete: pd.DataFrame
    held_out: Array
    parameters: dict[str, float]
    latent: dict[str, pd.Series]


def response_columns(model: Model) -> set[str]:
    outcome = bound_of(model).response.outcome
    return {outcome.name, *outcome.columns} - set(bound_of(model).covariates)


def require_same_response(source: Model, model: Model, label: str) -> None:
    """Otherwise every replicate would fit the same unsimulated column."""
    if not response_columns(source) & response_columns(model):
        raise InputError(
            f"The response of {label} is {bound_of(model).response.name!r}, but what is simulated "
            f"is {bound_of(source).response.name!r}. Use the same column in both formulas."
        )
    if absent := [name for name in bound_of(model).covariates if name not in source.data.columns]:
        raise InputError(f"The simulated data have no column {listing(absent)} for {label}.")


def held_out_rows(holdout: Any, model: Model, rng: np.random.Generator) -> Array:
    """Rows that have no response in the model's own data are always among them."""
    observed = bound_of(model).response.observed
    hidden = ~observed if observed.any() else np.zeros(len(observed), bool)
    if isinstance(holdout, str):
        require_choice("holdout column", holdout, [str(name) for name in model.data.columns])
        marks = model.data[holdout]
        if not marks.astype(object).isin([0, 1]).all():
            raise InputError(f"The holdout column {holdout!r} must be true or false in every row.")
        hidden |= marks.to_numpy(bool)
    elif holdout:
        free = np.flatnonzero(~hidden)
        hidden[rng.choice(free, max(1, round(holdout * len(free))), replace=False)] = True
    if hidden.all():
        raise InputError(f"holdout={holdout!r} leaves no row to fit.")
    return hidden


def simulate(scenario: Scenario, model: Model, seed: int) -> Replicate:
    complete, latent = model.simulate(scenario.parameters, seed, latent=True)
    parameters, data = complete.attrs["parameters"], complete.copy()
    rng = np.random.default_rng(seed_for(seed, "rows"))
    hidden = held_out_rows(scenario.holdout, model, rng)
    if scenario.alter is not None:
        data = scenario.alter(data, rng)
        if not isinstance(data, pd.DataFrame) or not data.index.equals(complete.index):
            raise InputError("alter must return a DataFrame with the rows that it was given.")
    if hidden.any():
        for name in response_columns(model) & set(data.columns):
            data[name] = data[name].astype(float).mask(hidden)
    return Replicate(data, complete, hidden, parameters, latent)
