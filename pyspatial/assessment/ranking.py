"""A table that ranks fits of different models to the same responses."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from pyspatial.core.criteria import unreliable
from pyspatial.core.fitted import Fitted
from pyspatial.errors import InputError, listing


def ranking(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    responses = {name: _responses(fit) for name, fit in fits.items()}
    _require_same_responses(fits, responses)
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
        gains = _in_order(pointwise["log_cpo"], responses[name], responses[best])
        gains = gains - fits[best].pointwise()["log_cpo"]
        table.loc[name, "elpd_difference"] = gains.sum()
        table.loc[name, "elpd_difference_se"] = gains.std() * np.sqrt(len(gains))
        table.loc[name, "unreliable"] = unreliable(pointwise).sum()
    evidence = table["log_marginal_likelihood"]
    table["log_bayes_factor"] = evidence - evidence.max()
    table["probability"] = special.softmax(evidence.to_numpy())
    return table.astype({"unreliable": int})


def _responses(fit: Fitted) -> pd.Series:
    response = fit.model.response
    return pd.Series(response.values, fit.model.labels["observation"])[response.observed]


def _in_order(values: np.ndarray, own: pd.Series, wanted: pd.Series) -> np.ndarray:
    """Values of the rows `own`, in the order of `wanted`. NaN for a row that `own` lacks."""
    if np.array_equal(own, wanted):
        return values
    return pd.Series(values, own.index).reindex(wanted.index).to_numpy()


def _require_same_responses(fits: Mapping[str, Fitted], responses: dict[str, pd.Series]) -> None:
    first, wanted = next(iter(responses.items()))
    other = [
        name
        for name, own in responses.items()
        if len(own) != len(wanted)
        or not np.allclose(_in_order(own.to_numpy(), own, wanted), wanted, rtol=1e-12, atol=0)
        or fits[name].model.family.discrete != fits[first].model.family.discrete
    ]
    if other:
        raise InputError(
            f"{listing(other)} and {first!r} do not model the same responses, so their criteria "
            "cannot be compared. Use the same rows and the same transformation, and do not mix "
            "discrete with continuous families."
        )
