"""How the data of a replicate come about."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.api.model import Model, bound_of
from pyspatial.arrays import Array
from pyspatial.core.model import BoundModel
from pyspatial.errors import InputError, listing, require_choice
from pyspatial.models.latent.joint import PART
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


def _columns_of(model: BoundModel) -> set[str]:
    outcome = model.response.outcome
    return {outcome.name, *outcome.columns} - set(model.covariates)


def response_columns(model: Model) -> set[str]:
    return {name for part in bound_of(model).each_part.values() for name in _columns_of(part)}


def require_same_response(source: Model, model: Model, label: str) -> None:
    """Otherwise every replicate would fit the same unsimulated column."""
    if not response_columns(source) & response_columns(model):
        raise InputError(
            f"The response of {label} is {bound_of(model).response.name!r}, but what is simulated "
            f"is {bound_of(source).response.name!r}. Use the same column in both formulas."
        )
    patterns = [
        [x.region is not None for x in bound_of(each).each_part.values()]
        for each in (source, model)
    ]
    if any(patterns[0]) != any(patterns[1]):
        raise InputError(f"Only a point process can simulate or fit points, so {label} cannot.")
    # A point process has its covariates over the region, and takes only the points.
    read = (
        name
        for x in bound_of(model).each_part.values()
        if x.region is None
        for name in x.covariates
    )
    if absent := [name for name in dict.fromkeys(read) if name not in source.data.columns]:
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
    parts = bound_of(model).each_part
    has_points = any(x.region is not None for x in parts.values())
    is_censored = any(x.response.censoring.columns for x in parts.values())
    if scenario.holdout and (has_points or is_censored):
        what = (
            "A simulated pattern has no fixed rows" if has_points else "A censored row has no value"
        )
        raise InputError(f"{what} to hold out and predict. Leave out holdout=.")
    hidden = held_out_rows(scenario.holdout, model, rng)
    if has_points:
        of_data, hidden = hidden, np.zeros(len(data), bool)
        for name in (name for name, x in parts.items() if x.region is None):
            hidden[(data[PART] == name).to_numpy()] = of_data[(model.data[PART] == name).to_numpy()]
    if scenario.alter is not None:
        data = scenario.alter(data, rng)
        if not isinstance(data, pd.DataFrame) or not data.index.equals(complete.index):
            raise InputError("alter must return a DataFrame with the rows that it was given.")
    for label, part in parts.items():
        if (rows := hidden & (data[PART] == label).to_numpy() if label else hidden).any():
            for name in _columns_of(part) & set(data.columns):
                data[name] = data[name].astype(float).mask(rows)
    return Replicate(data, complete, hidden & (not is_censored), parameters, latent)
