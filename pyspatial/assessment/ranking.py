"""A table that ranks fits of different models to the same responses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyspatial.core.criteria import unreliable
from pyspatial.core.fitted import Fitted
from pyspatial.core.model import BoundModel
from pyspatial.errors import InputError, listing

_DENSITY, _MASS, _INTERVAL, _POINT = range(4)


def ranking(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    responses = {name: _responses(fit) for name, fit in fits.items()}
    _require_same_responses(responses)
    criteria = {name: fit.criteria() for name, fit in fits.items()}
    table = pd.DataFrame(criteria).T.rename_axis("model")
    table["ok"] = [fit.check().ok for fit in fits.values()]
    likelihood_based = {fit.method == "ml" for fit in fits.values()}
    if len(likelihood_based) > 1:
        raise InputError('Fits made by "ml" share no criterion with Bayesian ones. Use one kind.')
    if likelihood_based.pop():
        return table.assign(aic_difference=table["aic"] - table["aic"].min()).sort_values("aic")
    table = table.sort_values("elpd_loo", ascending=False)
    best = table.index[0]
    for name in table.index:
        pointwise = fits[name].pointwise()
        own, others = pointwise["log_cpo"], fits[best].pointwise()["log_cpo"]
        table.loc[name, "elpd_difference"], error = own.sum() - others.sum(), np.nan
        if _same_cells(fits[name].model, fits[best].model):
            if not _patterns(fits[name].model):
                own = _in_order(own, responses[name], responses[best])
            table.loc[name, "elpd_difference"] = (own - others).sum()
            error = (own - others).std() * np.sqrt(len(own))
        table.loc[name, "elpd_difference_se"] = error
        table.loc[name, "unreliable"] = unreliable(pointwise).sum()
    evidence = table["log_marginal_likelihood"]
    table["log_bayes_factor"] = evidence - evidence.max()
    table["probability"] = special.softmax(evidence.to_numpy())
    return table.astype({"unreliable": int})


def _patterns(model: BoundModel) -> list[Any]:
    return [part for part in model.each_part.values() if part.region is not None]


def _same_cells(a: BoundModel, b: BoundModel) -> bool:
    """Point processes on other cells have the same pattern, but no rows to pair."""
    pairs = [(x.cells, y.cells) for x, y in zip(_patterns(a), _patterns(b), strict=True)]
    return all(
        len(x.centres) == len(y.centres) and np.allclose(x.centres, y.centres, 0, 1e-3 * x.steps)
        for x, y in pairs
    )


def _observations(model: BoundModel) -> pd.DataFrame:
    """Each `value`, and the `kind` of its likelihood. A pattern is its points and its area."""
    response, family = model.response, model.family
    if model.region is not None:
        values = np.append(np.sort(model.marks.to_numpy(), axis=0), np.float32(model.region.area))
        return pd.DataFrame({"value": values, "kind": _POINT})
    is_mass = family.discrete | (family.has_zeros & (response.values == 0))
    kinds = np.where(model.censored, _INTERVAL, np.where(is_mass, _MASS, _DENSITY))
    table = pd.DataFrame({"value": response.values, "kind": kinds}, model.labels["observation"])
    return table[response.observed]


def _responses(fit: Fitted) -> pd.DataFrame:
    tables = {name: _observations(part) for name, part in fit.model.parts.items()}
    return (
        pd.concat(tables.values(), keys=range(len(tables))) if tables else _observations(fit.model)
    )


def _in_order(values: np.ndarray, own: pd.DataFrame, wanted: pd.DataFrame) -> np.ndarray:
    """Values of the rows `own`, in the order of `wanted`. NaN for a row that `own` lacks."""
    if np.array_equal(own, wanted):
        return values
    return pd.DataFrame(values, own.index).reindex(wanted.index).to_numpy().reshape(values.shape)


def _require_same_responses(responses: dict[str, pd.DataFrame]) -> None:
    first, wanted = next(iter(responses.items()))
    other = [
        name
        for name, own in responses.items()
        if len(own) != len(wanted)
        or not np.allclose(_in_order(own.to_numpy(), own, wanted), wanted, rtol=1e-12, atol=0)
    ]
    if other:
        raise InputError(
            f"{listing(other)} and {first!r} do not model the same responses, so their criteria "
            "cannot be compared. Use the same rows, transformation and censoring. "
            "Do not mix discrete with continuous families, nor a mass at zero with a density."
        )
