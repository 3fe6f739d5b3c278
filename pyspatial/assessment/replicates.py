"""The data and their posterior predictive replicates, as residuals that can be compared."""

from dataclasses import dataclass, replace

import numpy as np

from pyspatial.arrays import Array
from pyspatial.results.fit import Fit
from pyspatial.results.prediction import Noise

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 500, 200, 5_000_000


@dataclass(frozen=True)
class Replicates:
    """Arrays have shape (2, draws, observed rows): the data first, then a replicate of them.

    Both have their `residuals` about the same draw of the mean. So any statistic of them has one
    distribution if the model is right, even where its errors are correlated or not normal
    (Gelman, Meng and Stern 1996). Each row is scaled by the sd of its replicated residuals.
    """

    responses: Array
    residuals: Array


def replicates(fit: Fit) -> Replicates:
    model, result, response = fit.model, fit._result, fit.model._response
    wanted = np.clip(_MOST_VALUES // len(model.data), _FEWEST_DRAWS, _MOST_DRAWS)
    chosen = np.linspace(0, result.samples - 1, min(wanted, result.samples)).round().astype(int)
    result = replace(result, draws={name: result.flat(name)[None, chosen] for name in result.draws})
    noise, seen = Noise(int(result.attrs["seed"]), joint=True), response.observed
    mean = model._predict(result, model.data, "mean", noise).draws[:, seen]
    drawn = model._replicate(result, noise.stream("checks"))[:, seen]
    responses = np.stack(np.broadcast_arrays(response.values[seen], drawn))
    variance = np.mean((drawn - mean) ** 2, axis=0)
    if model._family.discrete:  # a rare event may be absent from every replicate
        trials = np.maximum(response.trials[seen], 1)
        least = mean * (1 - mean / trials) if model._family.name == "binomial" else mean
        variance = np.maximum(variance, least.mean(axis=0))
    exact = variance <= (1e-9 * np.abs(drawn).max(axis=0)) ** 2
    return Replicates(responses, (responses - mean) / np.sqrt(np.where(exact, np.inf, variance)))
